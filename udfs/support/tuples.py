"""What the stages of a pass share. Angles are in mas unless a name says otherwise.

A source's observation equations are its *rows*: one along scan for each observation, then one across
scan for each observation that has such a measurement. A row reads  design . step + ... = residual.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import Floats, Ints
from .lanes import aligned

MAX_DESIGN = 10  # nine solved parameters, and the radial motion
ALONG, ACROSS, BOTH = 0, 1, 2
SIDES = {ALONG: [ALONG], ACROSS: [ACROSS], BOTH: [ALONG, ACROSS]}
SOLVED, NOT_YET, FEW_TRANSITS, TOO_FEW, SINGULAR = range(5)  # a source's status; stored, so never renumbered

FORMER, PRESENT = range(2)  # the weights before a pass, and after it

# The rows of scratch arrays.
X, Y, Z, W = range(4)  # of a vector, or of a quaternion
VX, VY, VZ = 3, 4, 5  # a velocity, after a position
COS_PHI, SIN_PHI, COS_ZETA, SIN_ZETA = range(4)  # a direction in the satellite's axes
BY_RA, BY_DEC, BY_PARALLAX, BY_PMRA, BY_PMDEC, BY_SIXTH = range(6)  # of ``Rows.design``

# The columns of ``Terms.shape``, and of ``Terms.pairs``.
N_KEYS, N_INTERVALS, N_LINE_GROUPS, N_COLUMN_GROUPS = range(4)
COARSER, FINER, LOG2_CELLS, RECORDS_PER_CELL, FIRST_KEY, KEY_STRIDE = range(6)

# Where a basis function comes from.
LEGENDRE, OF_SOURCE, OF_OBSERVATION, GAMMA, PARALLAX_SHIFT, ON_SKY = range(6)


class Ephemeris(NamedTuple):
    origin_ns: int
    steps_per_ns: float
    pieces: Floats  # [observer, Sun, other bodies][step][power][x y z vx vy vz - -], au and au/day
    masses: Floats  # of the bodies, in solar masses; zero for a Sun that does not deflect
    limits: Floats


class Batch(NamedTuple):
    """The list columns of some sources, flat. Those of the other observation model are empty."""

    row: Ints  # each source's place in its partition
    offsets: Ints
    time_ns: Ints
    line: Ints
    mu: Floats
    sigma_al: Floats
    sigma_ac: Floats
    centroid: Floats
    scan_angle_deg: Floats
    parallax_factor: Floats
    colour_factor: Floats
    barycentric_ns: Floats
    used: Ints
    feature_offsets: Ints
    features: Floats  # a source's own values, then one run of values for each feature of its observations


class Timeline(NamedTuple):
    edges_ns: Ints  # of the knot intervals
    guess: Ints  # an interval at or before each point of an even grid of time
    guesses_per_ns: float
    bucket_intervals: int
    noise: Floats  # [bucket, AL | ACP | ACF]: excess attitude variance; empty if all are zero


class Model(NamedTuple):
    local_plane: bool
    epoch_ns: int
    gamma: float
    ephemeris: Ephemeris
    lines: Floats  # [line]: cos and sin of phi0, cos and sin of zeta0 at the centre
    mu_centre: float
    n_columns: float
    zeta_per_pixel_rad: float
    attitude: Floats  # [interval, power, component]; 4 powers, or 6
    reference: Floats  # the same, with 8 powers; if it is not empty, ``attitude`` turns it by three angles
    reference_timeline: Timeline
    restraint: float  # lambda, the weight of the attitude's regularisation
    n_solved: int  # parameters of a source
    prior_weight: Floats  # on each of them, towards zero
    has_colour: bool
    all_rows: bool


class Terms(NamedTuple):
    """The calibration effects and global parameters of a pass, one entry each."""

    direction: Ints
    applied: Ints
    solved: Ints
    offset: Ints  # of its first parameter
    width: Ints  # basis functions
    basis: Ints  # [term, function]: a row of ``Rows.basis``
    shape: Ints  # [term]: SQL keys, intervals, line groups, column groups
    key_kind: Ints
    key_feature: Ints
    start_ns: int
    interval_ns: Ints
    columns_per_cell: Floats
    group_of_line: Ints  # [term, line]
    row_kind: Ints  # for each row of ``Rows.basis``
    row_feature: Ints  # its Legendre degree, or its feature; on the sky that of east, which north follows
    n_source_features: int
    values: Floats  # of all parameters
    pairs: Ints  # [pair]: coarser term, finer term, log2 cells in a record, records a cell, key, key stride


class Task(NamedTuple):
    weights: int
    reweigh: bool
    tolerance: float  # of the inner iteration
    post_fit: bool  # the other blocks see the residuals after the source's update
    attitude: bool
    matrices: bool
    histogram: bool
    attitude_steps: Floats  # [direction, interval, power, component]: of a product pass
    term_steps: Floats  # [direction, parameter]
    noise_seed: int  # not zero: a product pass draws its residuals at random
    former_noise: Floats  # like ``Timeline.noise``: that of the stored weights, if the pass renews them


class Sources(NamedTuple):
    """A partition's sources. Downweights are kept sparsely: most are one."""

    state: Floats
    seed: Ints
    status: Ints
    primary: Ints
    excess_variance: Floats  # NaN where the source was never fitted
    down_offsets: Ints
    down_rows: Ints
    down_values: NDArray[np.float32]
    load: Floats  # [source, direction, parameter]: added to its right-hand side in a product pass
    prior: Floats  # [source, equation, column], as ``priors.equations`` gives them; empty if there are none


class Results(NamedTuple):
    step: Floats  # [source, direction, parameter]
    normal: Floats  # [source, MAX_DESIGN, MAX_DESIGN], upper triangle
    statistics: Floats  # [source, STATISTICS]
    objective: Floats  # [source, FORMER | PRESENT]: its whole share, under the stored weights and the new
    down_count: Ints
    down_rows: Ints
    down_values: NDArray[np.float32]
    down_used: Ints  # one number


STATISTICS = (
    "status",
    "n_obs_al",
    "n_good_obs_al",
    "n_obs_ac",
    "chi2_al",
    "excess_variance",
    "excess_noise_sig",
    "objective",
    "mean_weight",
    "visibility_periods",
)
STATUS, N_AL, N_GOOD_AL, N_AC, CHI2_AL, EXCESS, EXCESS_SIG, OBJECTIVE, MEAN_WEIGHT, PERIODS = range(10)


class Rows(NamedTuple):
    """Scratch for one source."""

    observation: Ints  # counted within the source
    time_ns: Ints
    line: Ints
    mu: Floats
    measured: Floats  # 1, or 0 where there is no residual
    variance: Floats  # as stated; infinite for a row that is not used
    noise: Floats  # the same with the excess attitude noise
    guess: Ints  # its point of ``Timeline.guess``
    interval: Ints
    elapsed_ns: Floats  # since the interval began
    width_ns: Floats  # of the interval
    x: Floats  # the first over the second
    reference_interval: Ints  # the same two on the reference attitude's own knots
    reference_x: Floats
    spline: Floats  # [4, row], like the next eight: the value of the attitude's spline
    spline_step: Floats  # its change, in a product pass
    reference: Floats  # the reference attitude
    corrected: Floats  # the same, turned by the spline
    stretch: Floats  # the derivative of ``slack`` by the spline's value, over -2; see ``new_rows``
    line_centre: Floats  # the direction of the observation line's centre
    nominal: Floats  # the observed direction, before calibration
    gradient: Floats  # of the computed angle by the spline's value
    summand: Floats  # what is being summed by powers of x
    interleaved: Floats  # [4 row]: the same
    axis: Floats  # [3, row]: the direction of measurement, ICRS
    slack: Floats  # the residual of the regularisation, over lambda
    design: Floats  # [parameter, row]
    place: Ints  # in the sums
    key: Floats  # a term's SQL cell
    cell: Ints  # [term, row]
    basis: Floats  # [function, row]
    weighted_basis: Floats  # one of them, times the weight
    residual: Floats
    fitted: Floats  # the residual after the source's update
    ranked: Floats  # residuals, being sorted
    square: Floats  # of the normalised residual
    surplus: Floats  # the fitted residual's square, less its expectation
    bucket: Ints  # of the attitude noise
    downweight: Floats
    weight: Floats
    pull: Floats  # a residual times the weight
    information: Floats  # of its prior, which is part of the next
    normal: Floats
    factor: Floats
    step: Floats


_FOUR_ROWS = (
    "spline",
    "spline_step",
    "reference",
    "corrected",
    "stretch",
    "line_centre",
    "nominal",
    "gradient",
    "summand",
)


def scratch_length(rows: int) -> int:
    """Room for the rows, with a stride that does not put all arrays in one cache set."""
    return (rows + 63) // 64 * 64 + 24


def new_rows(length: int, terms: Terms, local_plane: bool = False) -> Rows:
    shapes: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(_FOUR_ROWS, (4, length)),
        "interleaved": (4 * length,),
        **dict.fromkeys(("information", "normal", "factor"), (MAX_DESIGN, MAX_DESIGN)),
        "axis": (3, length),
        "design": (MAX_DESIGN, length),
        "cell": (len(terms.offset), length),
        "basis": (len(terms.row_kind), length),
        "step": (MAX_DESIGN,),
    }
    types = dict.fromkeys(("observation", "cell", "place"), "u4")
    types |= dict.fromkeys(("time_ns", "line", "guess", "interval", "reference_interval", "bucket"), "i8")
    rows = Rows(*(aligned(shapes.get(name, (length,)), types.get(name, "f8")) for name in Rows._fields))
    rows.stretch[X] = 0.5  # of a correction that is drawn to zero; that of a quaternion is itself
    return rows if local_plane else rows._replace(stretch=rows.spline)
