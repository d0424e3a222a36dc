"""A source's posterior: where the sampler starts, and how long it runs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ...udfs.orbits.grid import all_gains
from ...udfs.support.jit import Floats, Singles
from ..earlier import LOOSEN_ABOVE
from ..joint.velocities import SCATTERED_ABOVE, SCATTERED_BELOW
from ..search import N_PARAMETERS
from ..shapes import trial_shapes
from .astrometric import Astrometric
from .climbing import Surface, climbed
from .equations import Equations
from .prior import OrbitPrior
from .result import Posterior
from .sampler import Effort, Weighted, either, sample
from .shapes import Cells, bin_edges, frequencies_between, peaks, points_of
from .spectroscopic import JITTERS, ORIENTATION, Spectroscopic
from .velocities import VelocityEquations

ASTROMETRIC_EFFORT = Effort(wanted_ess=2500, first_draws=1800, draws=2400, centres=32, most_rounds=18)
SPECTROSCOPIC_EFFORT = Effort(wanted_ess=1500, first_draws=4000, draws=4000, centres=64, most_rounds=25)
JITTER_EFFORT = Effort(wanted_ess=1000, first_draws=1000, draws=1000, centres=16, most_rounds=10)
# The draws go on until the percentiles of these elements have this sampling error, in half-widths.
SKEWED, WANTED_ERROR = ("period", "mass_function"), 0.04
# They stop at the second size where the evidence is against a companion, as it is for most of a survey.
MOST_ESS, MOST_ESS_OF_SINGLE = 10_000, 6000
PEAKS, STEPS = 8, 8
ORIENTATIONS = 6  # So many are tried at each peak, where there are velocities.
MARGIN = 25.0  # Minima up to this far above the best one's chi-square get components of their own.
CELLS_SUFFICE_BELOW = 25.0  # The peak of a trial that gains less is no narrower than its cell.
# The velocities misfit if they scatter, or if they raise the astrometry's chi-square by this much over its
# best, in units of the reduced one. Noise alone gives it up to 35.
PULLED_ABOVE = 50.0


class Guess(NamedTuple):
    """What the best fit says of where to look."""

    trial: Floats  # The frequency, k and h.
    jitters_km_s: Floats  # One for each instrument.
    inclination_deg: float = 90.0
    node_deg: float = 0.0
    amplitude_ratio: float | None = None  # The star's orbit over the photocentre's, if that is free.


def _gains(equations: Equations, edges: Floats) -> Singles:
    means = equations.transits.for_kernels()
    return all_gains(means, equations.origin_days, trial_shapes(), frequencies_between(edges))


def _minima(surface: Surface, starts: Floats, steps: int) -> Floats:
    points, chi2 = climbed(surface, starts, steps, MARGIN)
    return points[chi2 <= chi2.min() + MARGIN]


def _needed_ess(found: Weighted) -> float:
    """A percentile in a long tail, or between two peaks, needs more draws than one of a single round peak."""
    posterior = Posterior(found, 0.0)
    errors = np.nan_to_num([posterior.sampling_error(name) for name in SKEWED], posinf=0.0)
    most = MOST_ESS if found.log_evidence > 0 else MOST_ESS_OF_SINGLE
    return min(found.ess * (errors.max() / WANTED_ERROR) ** 2, most)


def _of_astrometry(
    equations: Equations, prior: OrbitPrior, guess: Guess, rng: np.random.Generator
) -> Posterior | None:
    target, edges = Astrometric(equations, prior), bin_edges(prior.periods, equations.span_days)
    gains = _gains(equations, edges)
    minima = target.domain.clipped(np.vstack([points_of(guess.trial[None]), peaks(gains, edges, PEAKS)]))
    if equations.earlier is not None or gains.max() > CELLS_SUFFICE_BELOW:
        minima = _minima(target, minima, STEPS)
    broad = target.domain, Cells.of(target.domain, edges, gains)
    found = sample(target, broad, minima, ASTROMETRIC_EFFORT, rng, _needed_ess)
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


def _jointly(target: Spectroscopic, guess: Guess, rng: np.random.Generator) -> Weighted | None:
    equations, measured = target.equations, target.velocities.measured
    edges = bin_edges(target.prior.periods, target.span_days)
    errors = np.hypot(measured.error_km_s, guess.jitters_km_s[measured.instrument])
    means = measured._replace(error_km_s=errors).as_transits().for_kernels()
    gains = _gains(equations, edges)
    gains += all_gains(means, equations.origin_days, trial_shapes(True), frequencies_between(edges))
    shapes = np.vstack([points_of(guess.trial[None]), peaks(gains, edges, PEAKS)])
    minima = _minima(target, _starts(target, shapes, guess, rng), 4 * STEPS)
    broad = target.domain, Cells.of(target.domain, edges, gains)
    return sample(target, broad, minima, SPECTROSCOPIC_EFFORT, rng)


def _is_misfit(
    found: Weighted, equations: Equations, velocities: VelocityEquations, prior: OrbitPrior
) -> bool:
    astrometric, of_velocities = found.weights @ found.values[:, -2:]
    is_scattered = special.chdtrc(velocities.freedom, of_velocities) < SCATTERED_BELOW
    is_scattered &= of_velocities > SCATTERED_ABOVE * velocities.freedom
    edges = bin_edges(prior.periods, equations.span_days)
    starts = np.vstack(
        [found.points[found.weights.argmax(), :ORIENTATION], peaks(_gains(equations, edges), edges, 2)]
    )
    least = climbed(Astrometric(equations, prior), starts, STEPS, MARGIN)[1].min()
    unit = max(1.0, least / (len(equations.transits.days) - N_PARAMETERS))
    return bool(is_scattered or astrometric - least > PULLED_ABOVE * unit)


def _with_velocities(
    equations: Equations,
    readings: Sequence[VelocityEquations],
    prior: OrbitPrior,
    guess: Guess,
    rng: np.random.Generator,
) -> Posterior | None:
    is_tied, velocities = guess.amplitude_ratio is None, readings[0]
    targets = (
        Spectroscopic(equations, each, prior, is_tied, guess.inclination_deg > 90) for each in readings
    )
    parts = [part for target in targets if (part := _jointly(target, guess, rng)) is not None]
    if not parts:
        return None
    found = either(parts)
    # A reading that no orbit fits counts with no evidence, so both sums run over all readings.
    constant = special.logsumexp([_log_evidence_of_constant(each, rng) for each in readings])
    constant -= np.log(len(parts))
    jitters = velocities.jitters_km_s(found.points[:, JITTERS : JITTERS + len(velocities.domain.lower)])
    return Posterior(
        found._replace(log_evidence=found.log_evidence - constant),
        equations.origin_days,
        np.arctan2(found.points[:, ORIENTATION + 1], found.points[:, ORIENTATION]),
        jitters.max(axis=1) if jitters.size else None,
        None if is_tied else np.exp(found.points[:, -1]),
        _is_misfit(found, equations, velocities, prior),
    )


def posterior_of(
    equations: Equations,
    readings: Sequence[VelocityEquations],
    prior: OrbitPrior,
    guess: Guess,
    rng: np.random.Generator,
) -> Posterior | None:
    """None if no orbit that the prior allows was found.

    ``readings`` is empty without velocities. If it has several, one of them is right, and all are as likely.
    """

    def sampled(equations: Equations) -> Posterior | None:
        if not readings:
            return _of_astrometry(equations, prior, guess, rng)
        found = _with_velocities(equations, readings, prior, guess, rng)
        if found is None or not found.is_misfit or guess.amplitude_ratio is not None:
            return found
        # The data rule out a dark companion. They may allow one that has light of its own.
        luminous = _with_velocities(equations, readings, prior, guess._replace(amplitude_ratio=2.0), rng)
        return found if luminous is None or luminous.is_misfit else luminous

    found, earlier = sampled(equations), equations.earlier
    if found is None or earlier is None:
        return found
    factor = float(np.median(earlier.variance_factor(found.places_mas(found.chosen(64, rng), earlier.days))))
    return sampled(replace(equations, earlier=earlier.loosened(factor))) if factor > LOOSEN_ABOVE else found
