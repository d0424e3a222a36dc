"""How well a quaternion spline without a reference can follow the spin, and what comes of that."""

import math
from typing import NamedTuple

import numpy as np

from ..models.attitude.knots import spin_errors_mas
from ..models.attitude.model import Attitude, angular_velocity
from ..models.attitude.quaternions import turn_between
from ..models.units import SECOND_NS
from ..store.state import State
from ..udfs.support.jit import Floats
from .stored_attitude import attitude_of, coefficients_of, has_reference, series_of

# The largest errors about x, y and z that are well under the noise, in errors of an observation along scan.
HARMLESS = np.array([0.5, 0.5, 0.1])
HIGHEST_ORDER = 6
CONTRADICTED = 1 / 3  # data that fit this much better than a smooth spin allows are themselves such a spline
# lambda, the weight that holds a quaternion's length. A loose one lends the angles freedom that raises their
# errors by a half. A firm one biases them by a sixth of the spline's own error, since a spline cannot keep
# its length either. Beyond the largest error, only an attitude that is itself such a spline can be solved at
# all.
FIRM, LOOSE, LARGEST_FIRM_ERROR_MAS = 0.3, 1e-4, 0.2


class Spin(NamedTuple):
    order: int
    interval_s: float
    rate_rad_s: float
    tilt_rad_s: float

    @classmethod
    def of(cls, attitude: Attitude) -> "Spin":
        """Over the longer knot intervals, but for those that stand for gaps."""
        knots = attitude.knots
        velocity = angular_velocity(attitude, knots.middles_ns[:: len(knots.first) // 256 + 1])[0]
        widths_s, folds = np.diff(knots.edges_ns) / SECOND_NS, np.diff(knots.first, prepend=-1, append=-1)
        plain = (folds[:-1] < knots.order) & (folds[1:] < knots.order)
        interval_s = np.quantile(widths_s[plain] if plain.any() else widths_s, 0.9)
        rates = np.nanmedian([np.abs(velocity[:, 2]), np.hypot(velocity[:, 0], velocity[:, 1])], axis=1)
        return cls(knots.order, float(interval_s), *map(float, np.nan_to_num(rates)))

    def errors_mas(self, interval_s: float | None = None) -> Floats:
        seconds = interval_s or self.interval_s
        return spin_errors_mas(
            self.order, min(self.rate_rad_s * seconds, 3.0), min(self.tilt_rad_s * seconds, 3.0)
        )

    def excess(self, noise_mas: float, interval_s: float | None = None) -> float:
        """The largest error over the largest harmless one."""
        return float((np.abs(self.errors_mas(interval_s)) / (HARMLESS * noise_mas)).max())

    def longest_interval_s(self, noise_mas: float) -> float:
        from scipy.optimize import brentq  # Few solves need it, and it is slow to import.

        if not self.rate_rad_s:
            return math.inf
        low_s, high_s = 1e-3 / self.rate_rad_s, 2 / self.rate_rad_s
        if self.excess(noise_mas, low_s) > 1 or self.excess(noise_mas, high_s) < 1:
            return low_s if self.excess(noise_mas, low_s) > 1 else high_s
        return brentq(lambda seconds: math.log(self.excess(noise_mas, seconds)), low_s, high_s, rtol=0.01)


def transit_s(state: State) -> float:
    """The time in which an image crosses a field of view."""
    lines, spin_rad_s = state.tables["lines"], Spin.of(attitude_of(state)).rate_rad_s
    return float(np.ptp(lines["eta_rad"].to_numpy())) / spin_rad_s if spin_rad_s else 0.0


def length_restraint(attitude: Attitude) -> float:
    return FIRM if np.abs(Spin.of(attitude).errors_mas()[:, 2]).max() <= LARGEST_FIRM_ERROR_MAS else LOOSE


def longest_interval_s(state: State) -> float:
    if has_reference(state) or not state.is_mission:
        return math.inf
    return Spin.of(attitude_of(state)).longest_interval_s(math.sqrt(state.notes["typical_variance"]))


def caution(state: State, residual_mas: float | None = None) -> str | None:
    """``residual_mas`` is a solution's typical residual. Before there is one, the series is the evidence."""
    if has_reference(state) or not state.is_mission:
        return None
    spin, noise_mas = Spin.of(attitude_of(state)), math.sqrt(state.notes["typical_variance"])
    errors_mas = spin.errors_mas()
    seen_mas = _series_misfit_mas(state, spin) if residual_mas is None else residual_mas
    if spin.excess(noise_mas) <= 1 or seen_mas < CONTRADICTED * errors_mas[:, 2].std():
        return None
    reference = (
        '"law"'
        if "true_attitude" in state.tables
        else '"series" if the attitude table is dense, with errors that change only slowly'
    )
    closer_s = float(f"{spin.longest_interval_s(noise_mas):.2g}")
    higher = f"raise attitude.order to {HIGHEST_ORDER}, or " * (spin.order < HIGHEST_ORDER)
    return (
        f"The attitude's spline cannot follow the spin. With order {spin.order} and knots "
        f"{math.degrees(spin.rate_rad_s * spin.interval_s):.3g} degrees apart it errs by up to "
        f"{np.abs(errors_mas[:, 2]).max():.3g} mas along scan and {np.abs(errors_mas[:, :2]).max():.3g} "
        f"across, where an observation's error is {noise_mas:.2g} mas; the catalogue takes up a part of "
        f"that. Set attitude.reference = {reference}; or else {higher}lower attitude.knot_interval_s to "
        f"{closer_s:g}."
    )


def _series_misfit_mas(state: State, spin: Spin) -> float:
    """About z, of the start attitude. A series with few samples in an interval says nothing."""
    series, attitude = series_of(state), attitude_of(state)
    if series is None:
        return math.inf
    times_ns, (start_ns, end_ns) = series["obs_time_tcb"].to_numpy(), attitude.knots.edges_ns[[0, -1]]
    inside = np.flatnonzero((times_ns >= start_ns) & (times_ns <= end_ns))[:100_000]
    if not len(inside) or 2.9 * np.median(np.diff(times_ns)) > spin.interval_s * SECOND_NS:
        return math.inf
    misfit = turn_between(coefficients_of(series)[inside], attitude(times_ns[inside]))[:, 2]
    return 1.48 * float(np.median(np.abs(misfit)))
