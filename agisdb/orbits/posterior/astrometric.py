"""The posterior from astrometry alone. Only period and shape are sampled: the rest is integrated out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...udfs.orbits import amplitudes
from ...udfs.orbits.trials import trial_residuals, trial_sums
from ...udfs.support.jit import Floats
from .domain import Domain
from .equations import Equations
from .prior import OrbitPrior
from .shapes import eccentricity_of, shape_domain, shape_reach, trials_of

DRAWS = 2  # Of the amplitudes, at each point.


@dataclass(frozen=True)
class Astrometric:
    """The values drawn at a point are the four parts of the amplitudes, and the parallax."""

    equations: Equations
    prior: OrbitPrior

    @cached_property
    def domain(self) -> Domain:
        return shape_domain(self.prior.periods)

    def reach(self, points: Floats) -> Floats:
        return shape_reach(points, self.domain, self.equations.span_days)

    def residuals(self, points: Floats) -> Floats:
        """The last four hold the amplitudes within the largest size."""
        return trial_residuals(self.equations.rows, trials_of(points), 1 / self.prior.sizes[1])

    def evaluate(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        equations, count = self.equations, len(points)
        sums = trial_sums(equations.rows, trials_of(points))
        normals, uniforms = rng.standard_normal((count, DRAWS, 4)), rng.random((count, 1 + DRAWS))
        drawn = amplitudes.draw_amplitudes(sums, self.prior.ladder, normals, uniforms)
        log_target = drawn[:, amplitudes.LOG_INTEGRAL] + self.prior.log_over_uniform(eccentricity_of(points))
        log_target += equations.log_jitter_factor(drawn[:, amplitudes.GAIN])
        in_errors = rng.standard_normal(count) - drawn[:, amplitudes.PULL_ON_PARALLAX]
        parallax = equations.parallax_mas + equations.parallax_error_mas * in_errors
        return log_target, np.column_stack([drawn[:, amplitudes.PROGRADE_MAS : amplitudes.GAIN], parallax])
