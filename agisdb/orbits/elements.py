"""From a solution to Thiele-Innes and Campbell elements, with errors by linear propagation.

With the amplitudes of ``solution``, and the phase p of periastron,

    prograde exp(i p) = a cos²(i/2) exp(i (node + argument)),
    retrograde exp(-i p) = a sin²(i/2) exp(i (node - argument)).

Their sum is A + i B, and i times their difference is F + i G. The phase of a complex number that is hardly
above its error is unknown: periastron in a circular orbit, or the node of one seen face-on. Its error is held
to that of a uniform angle, and does not reach the elements that do not depend on it.
"""

from typing import NamedTuple

import numpy as np

from ..udfs.support.jit import Floats
from .kepler import mass_function
from .search import N_PARAMETERS
from .solution import FREQUENCY, PARALLAX, PROGRADE, RETROGRADE, SHAPE, Solution, as_complex

UNIFORM_ANGLE_RAD = np.pi / np.sqrt(3)
_BY = np.eye(N_PARAMETERS)[:, :, None]  # each parameter's own gradient


class Quantity(NamedTuple):
    value: Floats  # [source]
    gradient: Floats  # [12, source]


class Elements(NamedTuple):
    """Under the names, and in the units, of the catalogue."""

    period: Quantity
    t_periastron: Quantity
    eccentricity: Quantity
    a_thiele_innes: Quantity
    b_thiele_innes: Quantity
    f_thiele_innes: Quantity
    g_thiele_innes: Quantity
    semi_major_axis: Quantity
    inclination: Quantity
    arg_periastron: Quantity
    pos_ascending_node: Quantity
    mass_function: Quantity


def _covariances(gradients: list[Floats], solution: Solution) -> Floats:
    jacobian = np.array(np.broadcast_arrays(solution.parameters, *gradients)[1:]).transpose(2, 0, 1).copy()
    return jacobian @ solution.covariance @ jacobian.swapaxes(1, 2)


def error_of(gradient: Floats, solution: Solution) -> Floats:
    return np.sqrt(_covariances([gradient], solution)[:, 0, 0])


def correlations(elements: Elements, four: list[Quantity], solution: Solution) -> Floats:
    """[source, 66]: the upper triangle by columns, in the order of Gaia DR3's orbits."""
    others = (*four, elements.eccentricity, elements.period, elements.t_periastron)
    covariance = _covariances([*_BY[:5], *(each.gradient for each in others)], solution)
    errors, (column, row) = np.sqrt(np.einsum("nii->ni", covariance)), np.tril_indices(N_PARAMETERS, -1)
    return np.clip(covariance[:, row, column] / (errors[:, row] * errors[:, column]), -1, 1)


def _polar(solution: Solution, at: int) -> tuple[Quantity, Quantity, Floats]:
    """The size and the phase of a complex parameter, and the size to divide by, which is never zero."""
    number = as_complex(solution.parameters, at)
    turned = as_complex(_BY, at) * np.exp(-1j * np.angle(number))
    divisor = np.maximum(np.abs(number), error_of(turned.imag, solution) / UNIFORM_ANGLE_RAD)
    return Quantity(np.abs(number), turned.real), Quantity(np.angle(number), turned.imag / divisor), divisor


def _thiele_innes(solution: Solution, phase: Quantity) -> list[Quantity]:
    parts = []
    for at, sense in ((PROGRADE, 1j), (RETROGRADE, -1j)):
        amplitude, turn = as_complex(solution.parameters, at), np.exp(sense * phase.value)
        parts.append(np.vstack([amplitude, as_complex(_BY, at) + sense * amplitude * phase.gradient]) * turn)
    towards, across = parts[0] + parts[1], 1j * (parts[0] - parts[1])
    return [Quantity(each[0], each[1:]) for each in (towards.real, towards.imag, across.real, across.imag)]


def _campbell(solution: Solution, phase: Quantity) -> list[Quantity]:
    ahead, ahead_angle, ahead_divisor = _polar(solution, PROGRADE)
    back, back_angle, back_divisor = _polar(solution, RETROGRADE)
    axis = Quantity(ahead.value + back.value, ahead.gradient + back.gradient)
    tilt = (ahead.value * back.gradient - back.value * ahead.gradient) / axis.value
    node = (ahead_angle.value + back_angle.value) / 2
    is_other_node = np.where(
        np.isnan(solution.node_rad), node % (2 * np.pi) >= np.pi, np.cos(node - solution.node_rad) < 0
    )
    node = node + np.pi * is_other_node
    node_gradient = (ahead_angle.gradient + back_angle.gradient) / 2
    angles = (
        (
            2 * np.arctan2(np.sqrt(back.value), np.sqrt(ahead.value)),
            tilt / np.sqrt(ahead_divisor * back_divisor),
        ),
        (ahead_angle.value - node + phase.value, ahead_angle.gradient - node_gradient + phase.gradient),
        (node, node_gradient),
    )
    return [axis, *(Quantity(np.degrees(value) % 360, np.degrees(gradient)) for value, gradient in angles)]


def significance_of(solution: Solution) -> Floats:
    """The semi-major axis over its error."""
    axis = elements_of(solution).semi_major_axis
    return axis.value / error_of(axis.gradient, solution)


def elements_of(solution: Solution) -> Elements:
    days, parallax = 1 / solution.parameters[FREQUENCY], solution.parameters[PARALLAX]
    period = Quantity(days, -(days**2) * _BY[FREQUENCY])
    eccentricity, phase, _ = _polar(solution, SHAPE)
    passage = solution.origin_days + days * phase.value / (2 * np.pi)
    passage -= days * np.rint(passage / days)
    passage_gradient = (
        days * phase.gradient / (2 * np.pi) + (passage - solution.origin_days) / days * period.gradient
    )
    axis, *angles = _campbell(solution, phase)
    mass = np.where(parallax > 0, mass_function(axis.value, parallax, days), np.nan)
    relative = 3 * axis.gradient / axis.value - 3 * _BY[PARALLAX] / parallax - 2 * period.gradient / days
    timing = (period, Quantity(passage, passage_gradient), eccentricity)
    return Elements._make(
        [*timing, *_thiele_innes(solution, phase), axis, *angles, Quantity(mass, mass * relative)]
    )
