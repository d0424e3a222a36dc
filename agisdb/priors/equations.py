"""A prior's observation equations, and a source's disagreement with it.

A row of the prior measures k of the five parameters at its own epoch, as z with the covariance C = L L'.
Uniform motion in space takes the source's parameters x to h(x) at that epoch, with the derivatives H, so

    A step = b,      A = L^-1 H,      b = L^-1 (z - h(x))

are k equations of unit weight, and A'A is the prior's information. For k = 5 that is the inverse of C
propagated to the reference epoch. A position alone has no such covariance, but it has its two equations.
The error of a radial velocity is added to C, through the derivatives of h by it.

After a joint fit with the covariance J, the equations' residuals e have the covariance 1 - A J A'. So

    chi-square = e' (1 - A J A')^+ e,

with the rank as its degrees of freedom, is the rise in the least sum of squares that the prior causes.
"""

import numpy as np
import pyarrow as pa

from ..models.catalogue_columns import PARAMETERS, Flags, covariances, floats, stated
from ..models.propagation import AU_YR_KM_S, Motion, motion_jacobian
from ..models.sphere import dot, east, triad
from ..models.units import MAS
from ..udfs.physics.direction import PARALLAX, PMDEC, PMRA, RADIAL_VELOCITY, STATE_SIZE
from ..udfs.support.jit import Floats, Ints

FIVE_AND_RADIAL = [0, 1, 2, 3, 4, 6]  # among the rows and columns of ``motion_jacobian``
UNTESTED_BELOW = 1e-9  # the variance of a residual that the source's own observations cannot check


def is_measured(prior: pa.Table) -> Flags:
    """[source, parameter]."""
    return np.column_stack([stated(prior, f"{name}_error") for name in PARAMETERS])


def _motion(prior: pa.Table, state: Floats) -> Motion:
    """At the reference epoch. A radial velocity of the prior is that of its own epoch."""
    r, p, parallax, years = state[:, :3], state[:, 3:6], state[:, [PARALLAX]], floats(prior, "years")
    m = p * state[:, [PMRA]] + np.cross(r, p) * state[:, [PMDEC]]
    per_parallax = _speed_km_s(prior, state)[:, None] / AU_YR_KM_S
    now = Motion(r, parallax, m, parallax * per_parallax)
    then = now.after(years)
    carried = then._replace(z=then.parallax * per_parallax).after(-years).z
    return now._replace(z=np.where(stated(prior, "radial_velocity")[:, None], carried, now.z))


def _speed_km_s(prior: pa.Table, state: Floats) -> Floats:
    return floats(prior, "radial_velocity", np.nan_to_num(state[:, RADIAL_VELOCITY]))


def _acceleration_derivatives(years: Floats, count: int) -> Floats:
    """[source, 5, count]: by the acceleration, east and north, and then by its derivative."""
    derivatives = np.zeros((len(years), 5, 4))
    for axis in range(2):
        derivatives[:, axis, axis::2] = np.column_stack([years**2 / 2, years**3 / 6])
        derivatives[:, 3 + axis, axis::2] = np.column_stack([years, years**2 / 2])
    return derivatives[:, :, :count]


def _of_matched(prior: pa.Table, state: Floats, accelerations: Floats) -> Floats:
    years, speed_km_s, now = floats(prior, "years"), _speed_km_s(prior, state), _motion(prior, state)
    then = now.after(years)
    p, _, r = triad(floats(prior, "ra"), floats(prior, "dec"))
    p, r = (np.where(np.isnan(given), own, given) for given, own in ((p, east(then.r)), (r, then.r)))
    q, axes = np.cross(r, p), (state[:, 3:6], np.cross(state[:, :3], state[:, 3:6]))
    jacobian = motion_jacobian(now, years, axes, (p, q))[:, :5, FIVE_AND_RADIAL]
    design, by_speed = jacobian[:, :, :5], jacobian[:, :, 5] / AU_YR_KM_S
    design[:, :, 2] += by_speed * speed_km_s[:, None]
    by_acceleration = _acceleration_derivatives(years, accelerations.shape[1])
    computed = np.column_stack(
        [dot(then.r - r, p) / MAS, dot(then.r - r, q) / MAS, then.parallax, dot(then.m, p), dot(then.m, q)]
    ) + np.einsum("nij,nj->ni", by_acceleration, accelerations)
    given = np.column_stack([0 * years, 0 * years, *(floats(prior, name) for name in PARAMETERS[2:])])
    parallax_mas = np.hypot(floats(prior, "parallax", state[:, PARALLAX]), floats(prior, "parallax_error", 0))
    drift = by_speed * (floats(prior, "radial_velocity_error", 0.0) * parallax_mas)[:, None]
    equations = np.dstack([design, by_acceleration, jacobian[:, :, 5], np.nan_to_num(given - computed)])
    return _of_unit_weight(equations, covariances(prior) + drift[:, :, None] * drift[:, None], prior)


def _of_unit_weight(equations: Floats, covariance: Floats, prior: pa.Table) -> Floats:
    measured = is_measured(prior)
    roots = np.linalg.cholesky(np.where(measured[:, :, None] & measured[:, None], covariance, np.eye(5)))
    return np.linalg.solve(roots, equations * measured[:, :, None]).astype(float, copy=False)


def prior_equations(prior: pa.Table, state: Floats, accelerations: Floats | None = None) -> Floats:
    """[source, 5, column]: A, by the parameters and then by the radial motion; and last b.

    ``prior`` has a row for each source of ``state``. What it does not measure has an equation of zeros.
    ``accelerations`` are the two or four parameters that follow the five, if there are any.
    """
    accelerations = np.zeros((len(state), 0)) if accelerations is None else accelerations
    equations, rows = np.zeros((len(state), 5, 7 + accelerations.shape[1])), stated(prior, "years")
    if rows.any():
        equations[rows] = _of_matched(prior.filter(rows), state[rows], accelerations[rows])
    return equations


def equations_in_plane(prior: pa.Table, sources: pa.Table, solved: Floats, speed_km_s: Floats) -> Floats:
    """The same for epoch astrometry, whose 5, 6, 7 or 9 ``solved`` parameters start with offsets from its
    reference point. Where there is none, the prior's position gives the axes."""
    p, q, r = triad(*(floats(sources, f"{name}0", floats(prior, name, 0.0)) for name in ("ra", "dec")))
    r = r + MAS * (p * solved[:, [0]] + q * solved[:, [1]])
    r /= np.linalg.norm(r, axis=1, keepdims=True)
    p = p - r * dot(p, r)[:, None]
    state = np.zeros((len(solved), STATE_SIZE))
    state[:, :3], state[:, 3:6] = r, p / np.linalg.norm(p, axis=1, keepdims=True)
    state[:, [PARALLAX, PMRA, PMDEC]], state[:, RADIAL_VELOCITY] = solved[:, 2:5], speed_km_s
    if solved.shape[1] == 6:  # the colour
        return np.insert(prior_equations(prior, state), 5, 0.0, axis=2)
    return prior_equations(prior, state, solved[:, 5:])


def residuals_after(equations: Floats, step: Floats) -> Floats:
    return equations[:, :, -1] - np.einsum("nij,nj->ni", equations[:, :, :-2], step)


def disagreement(equations: Floats, step: Floats, covariance: Floats) -> tuple[Floats, Ints]:
    """The chi-square and its degrees of freedom, from the step and the covariance of the joint fit."""
    design = equations[:, :, :-2]
    used = np.eye(equations.shape[1]) * design.any(axis=2, keepdims=True)
    variances, axes = np.linalg.eigh(used - design @ covariance @ design.swapaxes(1, 2))
    residuals = np.einsum("nij,ni->nj", axes, residuals_after(equations, step))
    is_tested = variances > UNTESTED_BELOW
    return (residuals**2 / np.where(is_tested, variances, np.inf)).sum(axis=1), is_tested.sum(axis=1)
