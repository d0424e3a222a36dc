"""The posterior from astrometry and radial velocities together.

A point has the period and shape, then sin(i/2) exp(i node), then each instrument's jitter, and last the
logarithm of the velocities' scale if that is free. What is left of the orbit is z = a exp(i argument):

    prograde = cos²(i/2) exp(i node) z,    retrograde = sin²(i/2) exp(i node) conj(z),
    velocity = sin i Im(z dw/dt) / parallax.

For a given parallax both kinds of data are linear in z. So the parallax is drawn first, from a Gaussian about
its best value, and then z, on a ladder of sizes as in ``udfs.orbits.amplitudes``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ...udfs.orbits.trials import NORMAL, PARALLAX_PULL, PULL, trial_rates, trial_sums
from ...udfs.support.jit import Floats
from ..joint.problem import AU_PER_DAY_KM_S
from .domain import Domain
from .equations import Equations
from .prior import OrbitPrior
from .shapes import eccentricity_of, shape_domain, shape_reach, trials_of
from .velocities import VelocityEquations

ORIENTATION, JITTERS = 3, 5  # Their places in a point.
WIDEST_RATIO = 1e4  # Of the star's orbit to the photocentre's, and the other way round, where it is free.
PARALLAX_ROUNDS = 3
SINGLE_SHARE, WIDENED = 0.25, 1.2  # Of the parallaxes drawn about a single star's; and of the others' width.


class Quadratic(NamedTuple):
    """A gain in chi-square of 2 pull·z - z·normal·z, by point."""

    normal: Floats
    pull: Floats

    def gain(self, z: Floats) -> Floats:
        return np.einsum("ni,ni->n", z, 2 * self.pull - np.einsum("nij,nj->ni", self.normal, z))


class Parts(NamedTuple):
    """The chi-square at some points, as a function of z and the parallax."""

    amplitudes: Floats  # [point, 4, 2]: their derivatives by z.
    astrometric: Quadratic
    on_parallax: Floats  # [point, 2]: the pull of z on the parallax, in units of its error.
    velocities: Quadratic  # For a parallax of 1 mas.


def _outer(first: Floats, second: Floats) -> Floats:
    return first[:, :, None] * second[:, None]


def _normal_density(values: Floats, mean: Floats | float, sigma: Floats | float) -> Floats:
    return np.exp(-0.5 * ((values - mean) / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)


@dataclass(frozen=True)
class Spectroscopic:
    """The values drawn at a point are the four parts of the amplitudes, the parallax, and two chi-squares.

    Those are of the astrometry and of the velocities.
    """

    equations: Equations
    velocities: VelocityEquations
    prior: OrbitPrior
    is_tied: bool
    is_mirrored: bool  # If so, i counts from 180 degrees: the rim of its disc is best kept from the orbit.

    @cached_property
    def domain(self) -> Domain:
        jitters, ratio = self.velocities.domain, [np.log(WIDEST_RATIO)] * (not self.is_tied)
        oriented = shape_domain(self.prior.periods).extended([-1, -1], [1, 1], (ORIENTATION,))
        return oriented.extended([*jitters.lower, *np.negative(ratio)], [*jitters.upper, *ratio])

    @cached_property
    def span_days(self) -> float:
        return float(np.ptp(np.append(self.equations.transits.days, self.velocities.measured.days)))

    def reach(self, points: Floats) -> Floats:
        reach = np.ones_like(points)
        reach[:, :ORIENTATION] = shape_reach(points, self.domain, self.equations.span_days)
        reach[:, ORIENTATION:JITTERS] = 0.4
        return reach

    def _jitters(self, points: Floats) -> Floats:
        return points[:, JITTERS : JITTERS + len(self.velocities.domain.lower)]

    def _orientation(self, points: Floats) -> tuple[Floats, Floats]:
        """The amplitudes' derivatives by z, and the velocity for a rate of 1 mas a day at 1 mas."""
        x, y = points[:, ORIENTATION], points[:, ORIENTATION + 1]
        back, node = np.minimum(x**2 + y**2, 1), np.arctan2(y, x)
        back = 1 - back if self.is_mirrored else back
        cosine, sine = np.cos(node), np.sin(node)
        ahead_rows = (1 - back) * np.array([[cosine, -sine], [sine, cosine]])
        back_rows = back * np.array([[cosine, sine], [sine, -cosine]])
        scale = (
            AU_PER_DAY_KM_S * 2 * np.sqrt(back * (1 - back)) * (1 if self.is_tied else np.exp(points[:, -1]))
        )
        return np.concatenate([ahead_rows, back_rows]).transpose(2, 0, 1), scale

    def _parts(self, points: Floats) -> tuple[Parts, Floats, Floats]:
        """Also the velocities' weighted columns and data, [point, 3, velocity]; and their log determinant."""
        trials, (by_z, scale) = trials_of(points), self._orientation(points)
        sums = trial_sums(self.equations.rows, trials)
        normal = by_z.swapaxes(1, 2) @ sums[:, NORMAL:PULL].reshape(-1, 4, 4) @ by_z
        pull, on_parallax = (sums[:, PULL : PARALLAX_PULL + 4].reshape(-1, 2, 4) @ by_z).swapaxes(0, 1)
        rates = trial_rates(self.velocities.measured.days - self.equations.origin_days, trials)
        rows, log_determinant = self.velocities.eliminated(
            self._jitters(points), rates * scale[:, None, None]
        )
        products = rows[:, :2] @ rows.swapaxes(1, 2)
        of_velocities = Quadratic(products[..., :2], products[..., 2])
        return Parts(by_z, Quadratic(normal, pull), on_parallax, of_velocities), rows, log_determinant

    def _given(self, parts: Parts, parallax: Floats) -> tuple[Quadratic, Floats]:
        """The gain in z at these parallaxes; and their offsets from a single star's, in errors."""
        offset = (self.equations.parallax_mas - parallax) / self.equations.parallax_error_mas
        normal = parts.astrometric.normal + _outer(parts.on_parallax, parts.on_parallax)
        normal += parts.velocities.normal / parallax[:, None, None] ** 2
        pull = parts.astrometric.pull + parts.on_parallax * offset[:, None]
        return Quadratic(normal, pull + parts.velocities.pull / parallax[:, None]), offset

    def _best(self, parts: Parts) -> tuple[Floats, Floats, Floats]:
        """z, the parallax and its error, by Gauss-Newton steps from the astrometry's own parallax."""
        error, bound = self.equations.parallax_error_mas, np.eye(2) / self.prior.sizes[1] ** 2
        z = np.einsum("nij,nj->ni", _inverse(parts.astrometric.normal + bound), parts.astrometric.pull)
        parallax = np.fmax(
            self.equations.parallax_mas - error * np.einsum("ni,ni->n", parts.on_parallax, z), error
        )
        for number in range(PARALLAX_ROUNDS + 1):
            given, offset = self._given(parts, parallax)
            covariance = _inverse(given.normal + bound)
            z = np.einsum("nij,nj->ni", covariance, given.pull)
            moved = np.einsum("nij,nj->ni", parts.velocities.normal, z) / parallax[:, None]
            mixed = parts.on_parallax / error - moved / parallax[:, None] ** 2
            stiffness = error**-2 + np.einsum("ni,ni->n", z, moved) / parallax**3
            stiffness -= np.einsum("ni,nij,nj->n", mixed, covariance, mixed)
            stiffness = np.maximum(stiffness, (1e3 * error) ** -2)
            if number < PARALLAX_ROUNDS:
                pull = (offset - np.einsum("ni,ni->n", parts.on_parallax, z)) / error
                pull -= np.einsum("ni,ni->n", z, parts.velocities.pull - moved) / parallax**2
                parallax = np.clip(parallax + pull / stiffness, parallax / 2, 2 * parallax + error)
        return z, parallax, stiffness**-0.5

    def residuals(self, points: Floats) -> Floats:
        parts, rows, _ = self._parts(points)
        (z, parallax, _), columns = self._best(parts), self.equations.columns(trials_of(points))
        offset = (self.equations.parallax_mas - parallax) / self.equations.parallax_error_mas
        return np.column_stack(
            [
                self.equations.rows.data - np.einsum("nij,nj,nik->nk", parts.amplitudes, z, columns),
                offset - np.einsum("ni,ni->n", parts.on_parallax, z),
                rows[:, 2] - np.einsum("ni,nik->nk", z / parallax[:, None], rows[:, :2]),
                self.velocities.variance_residuals(self._jitters(points)),
                z / self.prior.sizes[1],
            ]
        )

    def _drawn_parallaxes(self, parts: Parts, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """With the density of the draws, in units of the parallax's error with the orbit held."""
        _, best, sigma = self._best(parts)
        single, error = self.equations.parallax_mas, self.equations.parallax_error_mas
        is_single, normals = rng.random(len(best)) < SINGLE_SHARE, rng.standard_normal(len(best))
        parallax = np.where(is_single, single + error * normals, best + WIDENED * sigma * normals)
        density = SINGLE_SHARE * _normal_density(parallax, single, error)
        density += (1 - SINGLE_SHARE) * _normal_density(parallax, best, WIDENED * sigma)
        return np.where(parallax > 0, parallax, np.nan), density * error

    def _drawn_z(self, given: Quadratic, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """With the logarithm of an unbiased estimate of the integral over z."""
        stiffness, (smallest, largest) = (1.6 * self.prior.rungs_mas[:, None]) ** -2, self.prior.sizes
        (xx, xy), (_, yy), (x, y) = *given.normal.transpose(1, 2, 0), given.pull.T
        first = np.sqrt(np.abs(xx + stiffness))
        mixed, along = xy / first, x / first
        second = np.sqrt(np.abs(yy + stiffness - mixed**2))
        across = (y - mixed * along) / second
        exponents = (along**2 + across**2) / 2
        top = exponents.max(axis=0)
        running = np.cumsum(np.exp(exponents - top) * stiffness / (first * second), axis=0)
        rung = (running < rng.random(len(x)) * running[-1]).sum(axis=0), np.arange(len(x))
        imaginary = (across[rung] + rng.standard_normal(len(x))) / second[rung]
        real = (along[rung] + rng.standard_normal(len(x)) - mixed[rung] * imaginary) / first[rung]
        square = real**2 + imaginary**2
        ladder = (stiffness * np.exp(-stiffness * square / 2)).sum(axis=0)
        is_allowed = (smallest**2 <= square) & (square <= largest**2)
        integral = is_allowed * running[-1] / (np.log(largest / smallest) * square * ladder)
        return np.column_stack([real, imaginary]), top + np.log(integral)

    def evaluate(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Over the likelihood of a single star's astrometry, with a positive parallax."""
        equations, (parts, rows, log_determinant) = self.equations, self._parts(points)
        parallax, density = self._drawn_parallaxes(parts, rng)
        given, offset = self._given(parts, parallax)
        z, log_target = self._drawn_z(given, rng)
        log_target -= (offset**2 + (rows[:, 2] ** 2).sum(axis=1) + log_determinant) / 2
        log_target -= np.log(np.sqrt(2 * np.pi) * density)
        log_target -= special.log_ndtr(equations.parallax_mas / equations.parallax_error_mas)
        log_target += self.prior.log_over_uniform(eccentricity_of(points))
        gain = np.nan_to_num(parts.astrometric.gain(z))
        log_target += equations.log_jitter_factor(gain)
        astrometric = (
            equations.chi2_single - gain + (offset - np.einsum("ni,ni->n", parts.on_parallax, z)) ** 2
        )
        of_velocities = (rows[:, 2] ** 2).sum(axis=1) - parts.velocities.gain(z / parallax[:, None])
        amplitudes = np.einsum("nij,nj->ni", parts.amplitudes, z)
        return log_target, np.column_stack([amplitudes, parallax, astrometric, of_velocities])


def _inverse(matrices: Floats) -> Floats:
    """Of symmetric 2 by 2 ones."""
    xx, xy, yy = matrices[:, 0, 0], matrices[:, 0, 1], matrices[:, 1, 1]
    return (np.array([[yy, -xy], [-xy, xx]]) / (xx * yy - xy**2)).transpose(2, 0, 1)
