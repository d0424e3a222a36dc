"""Incremental mixture importance sampling (Raftery & Bao 2010, Biometrics 66, 1162).

The first points come from broad distributions, and from Student's t distributions about the minima of
chi-square. Each further round puts new t distributions where the weights are largest, which is where the
points so far are too few. Each has the curvature of chi-square at its centre. A point's weight is the target
over the sum of all distributions so far, each times its number of draws. The weights then add up to the
evidence.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import special

from ...udfs.orbits.mixture import mixture_density
from ...udfs.support.jit import Floats, Ints
from .climbing import Surface, linearised

WIDTHS = np.array([1.0, 0.3, 1.0, 0.1])  # The components' largest widths take turns, as shares of the reach.
LEAST_BROAD_SHARE, MOST_BROAD_SHARE = 0.03, 0.7
# A component would lower the weight of the very point that it was put on, and so bias the result. It is
# therefore left out of that point's weight, unless the point has more than this share of all weights.
OUTLYING_ABOVE = 0.004
CHOICE_POWER = 1.5  # Centres are drawn in proportion to this power of the weights.


class Target(Surface, Protocol):
    def evaluate(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The logarithm of the likelihood times the prior, and [point, value] of what else is drawn.

        The first may be random, if its exponential is unbiased.
        """


class Broad(Protocol):
    def draw(self, count: int, rng: np.random.Generator) -> Floats: ...

    def density(self, points: Floats) -> Floats: ...


class Effort(NamedTuple):
    wanted_ess: float
    first_draws: int
    draws: int  # In each later round.
    centres: int
    most_rounds: int


class Weighted(NamedTuple):
    points: Floats
    values: Floats
    weights: Floats  # They add up to one.
    log_evidence: float

    @property
    def ess(self) -> float:
        """Kish's effective sample size. BLAS would round so long a sum by the number of its threads."""
        return float(1 / np.sum(self.weights**2))


def either(alternatives: Sequence[Weighted]) -> Weighted:
    """For hypotheses that are equally likely beforehand."""
    evidences = [each.log_evidence for each in alternatives]
    shares = special.softmax(evidences)
    return Weighted(
        np.concatenate([each.points for each in alternatives]),
        np.concatenate([each.values for each in alternatives]),
        np.concatenate([share * each.weights for share, each in zip(shares, alternatives, strict=True)]),
        float(special.logsumexp(evidences) - np.log(len(evidences))),
    )


class Components(NamedTuple):
    """Student's t distributions, with two more degrees of freedom than dimensions."""

    centres: Floats
    roots: Floats  # The upper Cholesky factors of their curvatures, over the degrees of freedom.
    volume: float  # Of the domain.

    @classmethod
    def at(cls, target: Target, centres: Floats) -> Self:
        dimensions, (_, normal, _) = centres.shape[1], linearised(target, centres)
        widths = np.resize(WIDTHS, len(centres))[:, None, None]
        curvature = normal * (1 + 1e-9 * np.eye(dimensions)) + np.eye(dimensions) / widths**2
        roots = np.linalg.cholesky(curvature / (dimensions + 2)).swapaxes(1, 2)
        return cls(
            centres, np.ascontiguousarray(roots / target.reach(centres)[:, None]), target.domain.volume
        )

    def draw(self, each: int, rng: np.random.Generator) -> Floats:
        count, dimensions = self.centres.shape
        steps = rng.standard_normal((count, dimensions, each))
        steps /= np.sqrt(rng.chisquare(dimensions + 2, (count, 1, each)))
        points = self.centres[..., None] + np.linalg.inv(self.roots) @ steps
        return points.swapaxes(1, 2).reshape(-1, dimensions)

    @property
    def heights(self) -> Floats:
        """Each one's density at its centre."""
        dimensions = self.centres.shape[1]
        unit = special.poch(dimensions / 2 + 1, dimensions / 2) / np.pi ** (dimensions / 2)
        return unit * self.volume * np.einsum("nii->ni", self.roots).prod(axis=1)

    def density(self, points: Floats) -> Floats:
        """Summed over the components."""
        power = self.centres.shape[1] + 1
        return mixture_density(points.T.copy(), self.centres.copy(), self.roots, self.heights, power)


class _Pool:
    """All points so far that the target allows, and the distributions that they came from."""

    def __init__(self, target: Target, broad: Sequence[Broad], rng: np.random.Generator) -> None:
        self.target, self.broad, self.rng = target, broad, rng
        self.points = np.zeros((0, len(target.domain.lower)))
        self.values: list[Floats] = []
        self.log_target = np.zeros(0)
        self.broad_densities = np.zeros((len(broad), 0))
        self.broad_counts = np.zeros(len(broad))
        self.local: list[tuple[Components, int]] = []  # With the number of draws from each component.
        self.local_density = np.zeros(0)

    def add(self, broad_shares: Floats, centres: Floats, count: int) -> None:
        counts = np.rint(broad_shares * count).astype(int)
        self.broad_counts += counts
        drawn = [each.draw(own, self.rng) for each, own in zip(self.broad, counts, strict=True)]
        if len(centres):
            components, each = Components.at(self.target, centres), (count - counts.sum()) // len(centres)
            drawn.append(components.draw(each, self.rng))
            self.local.append((components, each))
            self.local_density += each * components.density(self.points)
        points = np.concatenate(drawn)
        points = points[self.target.domain.contains(points)]
        log_target, values = self.target.evaluate(points, self.rng)
        is_kept = np.isfinite(log_target)
        points = points[is_kept]
        density = sum((each * own.density(points) for own, each in self.local), np.zeros(len(points)))
        self.points = np.concatenate([self.points, points])
        self.values.append(values[is_kept])
        self.log_target = np.concatenate([self.log_target, log_target[is_kept]])
        self.local_density = np.concatenate([self.local_density, density])
        self.broad_densities = np.hstack([self.broad_densities, [own.density(points) for own in self.broad]])

    def leave_out_own(self, places: Ints, is_left_out: np.ndarray) -> None:
        """The last components were put on the points in these places."""
        components, each = self.local[-1]
        others = self.local_density[places] - each * components.heights * is_left_out
        self.local_density[places] = np.maximum(others, 1e-9 * self.local_density[places])

    @property
    def density(self) -> Floats:
        return self.broad_counts @ self.broad_densities + self.local_density


def sample(
    target: Target,
    broad: Sequence[Broad],
    minima: Floats,
    effort: Effort,
    rng: np.random.Generator,
    needed_ess: Callable[[Weighted], float] | None = None,
) -> Weighted | None:
    """None if no point was found that the target allows.

    When the wanted effective size is first reached, ``needed_ess`` may ask for a larger one.
    """
    pool, found = _Pool(target, broad, rng), None
    shares = np.full(len(broad), MOST_BROAD_SHARE / len(broad))
    centres = np.repeat(minima, 2, axis=0)
    best = np.zeros(0, np.int64)  # The places of the later rounds' centres.
    wanted, count = effort.wanted_ess, effort.first_draws
    for _ in range(effort.most_rounds):
        pool.add(shares, centres, count)
        count = effort.draws
        if found is not None:
            pool.leave_out_own(best, found.weights[best] < OUTLYING_ABOVE)
        if not len(pool.points):
            continue
        density = pool.density
        log_weights = pool.log_target - np.log(density)
        weights = np.exp(log_weights - log_weights.max())
        log_evidence = float(log_weights.max() + np.log(weights.sum()))
        found = Weighted(pool.points, np.zeros(0), weights / weights.sum(), log_evidence)
        if found.ess >= wanted and needed_ess is not None:
            wanted = needed_ess(found._replace(values=np.concatenate(pool.values)))
            needed_ess = None
        if found.ess >= wanted:
            break
        if wanted > effort.wanted_ess:  # The mixture is good by now, and one large round is the cheapest.
            count = max(count, round(len(weights) * (wanted / max(found.ess, effort.wanted_ess) - 1)))
        # Each broad distribution goes on in proportion to the part of the posterior that it has supplied.
        shares = pool.broad_counts * np.einsum("bn,n->b", pool.broad_densities, found.weights / density)
        shares = np.maximum(shares * MOST_BROAD_SHARE, LEAST_BROAD_SHARE)
        keys = CHOICE_POWER * log_weights + rng.gumbel(size=len(weights))
        best = np.argpartition(-keys, min(effort.centres, len(keys) - 1))[: effort.centres]
        best = best[np.argsort(-keys[best])]
        centres = pool.points[best]
    return None if found is None else found._replace(values=np.concatenate(pool.values))
