"""Columns that calibration expressions may use beside an observation's and its source's own."""

from collections.abc import Callable, Collection

import numpy as np
import pyarrow as pa
from scipy.spatial.transform import Rotation

from ..config import Settings
from ..udfs.physics.direction import sun_from_observer
from ..udfs.support.jit import Floats, Ints
from ..udfs.support.tuples import Ephemeris
from .attitude.model import Attitude, angular_velocity
from .catalogue_columns import PARAMETERS
from .geometry import OF_JUPITER, OF_SCAN, OF_SUN, Sightlines
from .instrument import azimuth_rad, line_angles_per_turn, line_zeta_rad
from .sources import column
from .units import MAS, SECOND_NS, YEAR_NS

OF_LINE = ("fov", "ccd_row", "strip", "gate", "exposure_s", "full_exposure_s")
OF_TIME = ("obs_time_year", "mission_fraction", "injection_phase")
OF_RATES = ("speed_mismatch_mas_s", "scan_acceleration_mas_s2")
OF_ATTITUDE = ("spin_phase_rad", *OF_RATES)
OF_GEOMETRY = (*OF_SCAN, *OF_SUN, *OF_JUPITER)


def names_for(settings: Settings, is_mission: bool) -> tuple[str, ...]:
    """All that can be derived. Jupiter's place is known only where it deflects the light."""
    of_jupiter = OF_JUPITER if "jupiter" in settings.mission.deflectors else ()
    return (*OF_LINE, *OF_TIME, *OF_SUN, *((*OF_ATTITUDE, *OF_SCAN, *of_jupiter) if is_mission else ()))


def derived_columns(
    wanted: Collection[str],
    observations: pa.Table,
    settings: Settings,
    lines: pa.Table,
    attitude: Attitude | None = None,
    ephemeris: Ephemeris | None = None,
    of_source: Callable[[str], Floats] | None = None,
) -> dict[str, pa.Array | pa.ChunkedArray]:
    """Those of the names above that are wanted, for observations with obs_time_tcb, line and mu.

    ``of_source`` gives one of the five parameters, for each observation's source.
    """
    times_ns = observations["obs_time_tcb"].to_numpy()
    row = np.searchsorted(lines["line"].to_numpy(), observations["line"].to_numpy())
    longest = lines["exposure_s"].to_numpy().max()
    lines = lines.append_column("full_exposure_s", pa.repeat(longest, lines.num_rows))
    result = {name: lines[name].take(row) for name in OF_LINE if name in wanted}
    result |= {name: pa.array(_of_time(name, times_ns, settings)) for name in OF_TIME if name in wanted}
    if of_source is not None and not set(OF_GEOMETRY).isdisjoint(wanted):
        geometry = _geometry(set(wanted), observations, settings, lines, attitude, ephemeris, of_source)
        result |= {name: pa.array(geometry[name], from_pandas=True) for name in geometry if name in wanted}
    if attitude is None or ephemeris is None:
        return result
    if "spin_phase_rad" in wanted:
        result["spin_phase_rad"] = pa.array(spin_phase_rad(times_ns, attitude, ephemeris))
    if any(name in wanted for name in OF_RATES):
        eta_by_turn = (
            line_angles_per_turn(lines, row, column(observations, "mu"), settings.instrument)[0] / MAS
        )
        rate, acceleration = (
            np.sum(turn * eta_by_turn, axis=1) for turn in angular_velocity(attitude, times_ns)
        )
        result["speed_mismatch_mas_s"] = pa.array(rate + _clocked_rate_mas_s(settings, attitude))
        result["scan_acceleration_mas_s2"] = pa.array(acceleration)
    return {name: values for name, values in result.items() if name in wanted}


def _geometry(
    wanted: set[str],
    observations: pa.Table,
    settings: Settings,
    lines: pa.Table,
    attitude: Attitude | None,
    ephemeris: Ephemeris | None,
    of_source: Callable[[str], Floats],
) -> dict[str, Floats]:
    times_ns, found = observations["obs_time_tcb"].to_numpy(), dict[str, Floats]()
    if not len(times_ns):
        return dict.fromkeys(OF_GEOMETRY, np.zeros(0))
    sources = {name: of_source(name) for name in (PARAMETERS if wanted & {*OF_JUPITER} else ("ra", "dec"))}
    sightlines = Sightlines(times_ns, sources, settings.mission, ephemeris)
    if wanted & {*OF_SUN}:
        found |= sightlines.of_sun()
    if wanted & {*OF_JUPITER}:
        found |= sightlines.of_jupiter()
    if wanted & {*OF_SCAN} and attitude is not None:
        row = np.searchsorted(lines["line"].to_numpy(), observations["line"].to_numpy())
        zeta_rad = line_zeta_rad(lines, row, column(observations, "mu"), settings.instrument)
        found |= sightlines.of_scan(
            attitude(times_ns), azimuth_rad(lines, settings.instrument)[row], zeta_rad
        )
    return found


def _of_time(name: str, times_ns: Ints, settings: Settings) -> Floats:
    start, end = settings.mission.start_tcb_ns, settings.mission.end_tcb_ns
    if name == "obs_time_year":
        return 2010.0 + times_ns / YEAR_NS
    if name == "mission_fraction":
        return (times_ns - start) / (end - start)
    period_ns = max(1, round(settings.instrument.charge_injection_period_s * SECOND_NS))
    return times_ns % period_ns / period_ns


def spin_phase_rad(times_ns: Ints, attitude: Attitude, ephemeris: Ephemeris) -> Floats:
    """Omega in [0, 2 pi): in body axes the Sun is at (sin xi cos Omega, -sin xi sin Omega, cos xi)."""
    if not len(times_ns):
        return np.zeros(0)
    sun = Rotation.from_quat(attitude(times_ns)).apply(sun_from_observer(ephemeris, times_ns), inverse=True)
    return np.arctan2(-sun[:, 1], sun[:, 0]) % (2 * np.pi)


def _clocked_rate_mas_s(settings: Settings, attitude: Attitude) -> float:
    if settings.instrument.scan_rate_arcsec_s is not None:
        return 1000 * settings.instrument.scan_rate_arcsec_s
    edges = attitude.knots.edges_ns
    middles = (edges[:-1] + np.diff(edges) // 2)[:: max(1, len(edges) // 1000)]
    return float(np.median(angular_velocity(attitude, middles)[0][:, 2]) / MAS)
