"""A source's posterior: where the sampler starts, and how long it runs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...udfs.orbits.grid import all_gains
from ...udfs.support.jit import Floats, Singles
from ..earlier import LOOSEN_ABOVE
from ..shapes import trial_shapes
from .astrometric import Astrometric
from .climbing import Surface, climbed
from .equations import Equations
from .prior import OrbitPrior
from .result import Posterior
from .sampler import Effort, sample
from .shapes import Cells, bin_edges, frequencies_between, peaks, points_of
from .spectroscopic import JITTERS, ORIENTATION, Spectroscopic
from .velocities import VelocityEquations

ASTROMETRIC_EFFORT = Effort(wanted_ess=2500, first_draws=1800, draws=2400, centres=32, most_rounds=18)
SPECTROSCOPIC_EFFORT = Effort(wanted_ess=1500, first_draws=4000, draws=4000, centres=64, most_rounds=25)
JITTER_EFFORT = Effort(wanted_ess=1000, first_draws=1000, draws=1000, centres=16, most_rounds=10)
PEAKS, STEPS = 8, 8
ORIENTATIONS = 6  # So many are tried at each peak, where there are velocities.
MARGIN = 25.0  # Minima up to this far above the best one's chi-square get components of their own.
CELLS_SUFFICE_BELOW = 25.0  # The peak of a trial that gains less is no narrower than its cell.


class Guess(NamedTuple):
    """What the best fit says of where to look."""

    trial: Floats  # The frequency, k and h.
    jitters_km_s: Floats  # One for each instrument.
    inclination_deg: float = 90.0
    node_deg: float = 0.0
    amplitude_ratio: float | None = (
        None  # The size of the star's orbit over the photocentre's, if it is free.
    )


def _gains(equations: Equations, edges: Floats) -> Singles:
    means = equations.transits.for_kernels()
    return all_gains(means, equations.origin_days, trial_shapes(), frequencies_between(edges))


def _minima(surface: Surface, starts: Floats, steps: int) -> Floats:
    points, chi2 = climbed(surface, starts, steps, MARGIN)
    return points[chi2 <= chi2.min() + MARGIN]


def _of_astrometry(
    equations: Equations, prior: OrbitPrior, guess: Guess, rng: np.random.Generator
) -> Posterior | None:
    target, edges = Astrometric(equations, prior), bin_edges(prior.periods, equations.span_days)
    gains = _gains(equations, edges)
    minima = target.domain.clipped(np.vstack([points_of(guess.trial[None]), peaks(gains, edges, PEAKS)]))
    if equations.earlier is not None or gains.max() > CELLS_SUFFICE_BELOW:
        minima = _minima(target, minima, STEPS)
    broad = target.domain, Cells.of(target.domain, edges, gains)
    found = sample(target, broad, minima, ASTROMETRIC_EFFORT, rng)
    return None if found is None else Posterior(found, equations.origin_days)


def _starts(target: Spectroscopic, shapes: Floats, guess: Guess, rng: np.random.Generator) -> Floats:
    """Each shape in some orientations, with the best fit's jitters. The first is the best fit itself."""
    starts = target.domain.draw(len(shapes) * ORIENTATIONS, rng)
    jitters = target.velocities.point_of(guess.jitters_km_s)
    starts[:, :ORIENTATION] = np.repeat(shapes, ORIENTATIONS, axis=0)
    starts[:, JITTERS : JITTERS + len(jitters)] = np.maximum(jitters, 0.3)
    if guess.amplitude_ratio is not None:
        starts[:, -1] = np.log(guess.amplitude_ratio)
    tilt = np.radians(180 - guess.inclination_deg if target.is_mirrored else guess.inclination_deg)
    node = np.radians(guess.node_deg)
    starts[:2, ORIENTATION:JITTERS] = np.outer([1, -1], [np.cos(node), np.sin(node)]) * np.sin(tilt / 2)
    return starts


def _log_evidence_of_constant(velocities: VelocityEquations, rng: np.random.Generator) -> float:
    if not velocities.has_jitter:
        return float(velocities.evaluate(np.zeros((1, 0)), rng)[0][0])
    minima = _minima(velocities, velocities.domain.draw(4, rng), 4 * STEPS)
    found = sample(velocities, [velocities.domain], minima, JITTER_EFFORT, rng)
    return found.log_evidence if found else np.nan


def _with_velocities(
    equations: Equations,
    velocities: VelocityEquations,
    prior: OrbitPrior,
    guess: Guess,
    rng: np.random.Generator,
) -> Posterior | None:
    is_tied, measured = guess.amplitude_ratio is None, velocities.measured
    target = Spectroscopic(equations, velocities, prior, is_tied, guess.inclination_deg > 90)
    edges = bin_edges(prior.periods, target.span_days)
    loosened = measured._replace(
        error_km_s=np.hypot(measured.error_km_s, guess.jitters_km_s[measured.instrument])
    )
    gains = _gains(equations, edges) + all_gains(
        loosened.as_transits().for_kernels(),
        equations.origin_days,
        trial_shapes(True),
        frequencies_between(edges),
    )
    shapes = np.vstack([points_of(guess.trial[None]), peaks(gains, edges, PEAKS)])
    minima = _minima(target, _starts(target, shapes, guess, rng), 4 * STEPS)
    broad = target.domain, Cells.of(target.domain, edges, gains)
    found = sample(target, broad, minima, SPECTROSCOPIC_EFFORT, rng)
    if found is None:
        return None
    found = found._replace(log_evidence=found.log_evidence - _log_evidence_of_constant(velocities, rng))
    jitters = velocities.jitters_km_s(found.points[:, JITTERS : JITTERS + len(velocities.domain.lower)])
    node = np.arctan2(found.points[:, ORIENTATION + 1], found.points[:, ORIENTATION])
    ratio = None if is_tied else np.exp(found.points[:, -1])
    return Posterior(found, equations.origin_days, node, jitters.max(axis=1) if jitters.size else None, ratio)


def posterior_of(
    equations: Equations,
    velocities: VelocityEquations | None,
    prior: OrbitPrior,
    guess: Guess,
    rng: np.random.Generator,
) -> Posterior | None:
    """None if no orbit that the prior allows was found."""

    def sampled(equations: Equations) -> Posterior | None:
        if velocities is None:
            return _of_astrometry(equations, prior, guess, rng)
        return _with_velocities(equations, velocities, prior, guess, rng)

    found, earlier = sampled(equations), equations.earlier
    if found is None or earlier is None:
        return found
    factor = float(np.median(earlier.variance_factor(found.places_mas(found.chosen(64, rng), earlier.days))))
    return sampled(replace(equations, earlier=earlier.loosened(factor))) if factor > LOOSEN_ABOVE else found
