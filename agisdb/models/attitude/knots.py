"""Choosing the attitude's knots. They may be irregular, and an ``order``-fold knot is a break."""

from functools import lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from ...udfs.support.jit import Floats, Ints
from ..spline import Knots, Spline
from ..units import SECOND_NS
from .quaternions import turn_between, with_continuous_signs

GOOD_TRANSITS_PER_INTERVAL = 16
CCDS_PER_TRANSIT = 10
_TRIAL_INTERVALS = 80


def intervals_reached(transit_s: float, interval_s: float) -> float:
    """The number of knot intervals in which a transit has observations. It fixes two angles in each."""
    return min(1 + transit_s / interval_s, CCDS_PER_TRANSIT)


@lru_cache(maxsize=64)
def spin_errors_mas(order: int, spin_rad: float, tilt_rad: float = 0.0) -> Floats:
    """[time, axis]: what a quaternion spline misses of a steady spin about z, whose axis tilts steadily.

    The angles are those from one knot to the next.
    """
    knots = Knots.regular(0, _TRIAL_INTERVALS * SECOND_NS, 1.0, order)
    times_ns = np.linspace(0, _TRIAL_INTERVALS * SECOND_NS, 24 * _TRIAL_INTERVALS + 1).astype(np.int64)
    tilt, spin = (np.outer(times_ns / SECOND_NS, turn) for turn in ((tilt_rad, 0, 0), (0, 0, spin_rad)))
    q = with_continuous_signs((Rotation.from_rotvec(tilt) * Rotation.from_rotvec(spin)).as_quat())
    middle = slice(len(q) * 2 // 5, len(q) * 3 // 5)  # near its ends a spline errs in other ways
    return turn_between(q, Spline.fit(knots, times_ns, q)(times_ns))[middle]


def with_breaks(knots: Knots, transits: Ints) -> Knots:
    """Make each run of empty intervals that no B-spline spans into one interval between two breaks.

    ``transits`` counts by interval. The spline loses no freedom where there are data.
    """
    empty = np.diff(np.concatenate([[0], transits == 0, [0]]).astype(np.int8))
    starts, ends = np.flatnonzero(empty == 1), np.flatnonzero(empty == -1)
    long = ends - starts >= knots.order - 1
    inside = np.zeros(len(knots.edges_ns) + 1, np.int64)
    np.add.at(inside, starts[long] + 1, 1)
    np.add.at(inside, ends[long], -1)
    kept = np.isin(knots.times_ns, knots.edges_ns[np.cumsum(inside)[:-1] == 0])
    breaks = knots.edges_ns[np.concatenate([starts[long], ends[long]])]
    return Knots(knots.times_ns[kept], knots.order).inserting(np.repeat(breaks, knots.order))


def thinned(knots: Knots, transits: Ints, minimum: int) -> Knots:
    """Drop simple knots until each interval has a minimum of transits, or ends at a multiple knot."""
    edges, counts = np.unique(knots.times_ns, return_counts=True)
    keep, held, previous = counts > 1, 0, 0
    for index in range(1, len(edges)):
        held += int(transits[index - 1])
        if keep[index] and held < minimum and counts[previous] == 1:
            keep[previous] = False  # the remainder before a break joins the interval before it
        if keep[index] or held >= minimum:
            keep[index], held, previous = True, 0, index
    return Knots(np.repeat(edges[keep], counts[keep]), knots.order)
