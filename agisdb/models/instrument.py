"""Observation lines: one for each field of view, CCD and gate.

eta0 = -y_fpa / F      zeta0 = -(x_fpa - (mu - mu_centre) pixel_ac - fov field_centre_offset) / F
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..config import Instrument
from ..udfs.support.jit import Floats, Ints
from .sources import column

STRIPS = ("SM1", "SM2", *(f"AF{k}" for k in range(1, 10)))
TDI_PERIOD_S = 0.9828e-3
GAIA_TDI_LINES = {0: 4494, 12: 2900, 11: 2048, 10: 1024, 9: 512, 8: 256, 7: 128, 4: 16}

# Epoch astrometry has no table of CCDs: its lines are numbered from these ranges, with 0 for "unknown".
_EPOCH_SHAPE = (3, 16, len(STRIPS) + 1, 64)


def gaia_exposure_s(gate: Ints) -> Floats:
    return np.array([GAIA_TDI_LINES.get(int(g), GAIA_TDI_LINES[0]) for g in gate], float) * TDI_PERIOD_S


def observation_lines(ccds: pa.Table, instrument: Instrument) -> pa.Table:
    """Line 2 k is row k of ``ccds`` in the following field, and 2 k + 1 in the preceding field."""
    line = np.arange(2 * ccds.num_rows)
    rows, fov = ccds.take(line // 2), 2 * (line % 2) - 1
    focal_mm = 1000 * instrument.focal_length_m
    exposure = column(rows, "exposure_s", np.nan)
    x_mm, y_mm = column(rows, "x_fpa_mm"), column(rows, "y_fpa_mm")
    return pa.table(
        {
            "line": pa.array(line, pa.uint16()),
            "fov": pa.array(fov, pa.int8()),
            "ccd_row": rows["ccd_row"].cast(pa.int8()),
            "strip": rows["strip"].cast(pa.string()),
            "gate": rows["gate"].cast(pa.int8()),
            "exposure_s": np.where(np.isnan(exposure), gaia_exposure_s(rows["gate"].to_numpy()), exposure),
            "x_fpa_mm": x_mm,
            "y_fpa_mm": y_mm,
            "eta_rad": -y_mm / focal_mm,
            "zeta_rad": -(x_mm - fov * instrument.field_centre_offset_mm) / focal_mm,
        }
    )


def zeta_per_pixel_rad(instrument: Instrument) -> float:
    return instrument.pixel_ac_mm / (1000 * instrument.focal_length_m)


def azimuth_rad(lines: pa.Table, instrument: Instrument) -> Floats:
    """phi0 = eta0 + fov * basic angle / 2."""
    return column(lines, "eta_rad") + column(lines, "fov") * np.radians(instrument.basic_angle_deg) / 2


def angles_per_turn(cos_phi: Floats, sin_phi: Floats, tan_zeta: Floats) -> tuple[Floats, Floats]:
    """[observation, axis] each: the change of eta, and of zeta, as the satellite turns about x, y and z."""
    one = np.ones(len(cos_phi))
    return (
        np.column_stack([tan_zeta * cos_phi, tan_zeta * sin_phi, -one]),
        np.column_stack([-sin_phi, cos_phi, 0 * one]),
    )


def line_angles_per_turn(
    lines: pa.Table, row: Ints, mu: Floats, instrument: Instrument
) -> tuple[Floats, Floats]:
    """The same, for observations on these rows of the table of lines."""
    phi = azimuth_rad(lines, instrument)[row]
    return angles_per_turn(np.cos(phi), np.sin(phi), np.tan(line_zeta_rad(lines, row, mu, instrument)))


def line_zeta_rad(lines: pa.Table, row: Ints, mu: Floats, instrument: Instrument) -> Floats:
    return column(lines, "zeta_rad")[row] + (mu - instrument.mu_centre) * zeta_per_pixel_rad(instrument)


def epoch_line_numbers(observations: pa.Table) -> Ints:
    strip = pc.index_in(observations["strip"].cast(pa.string()), pa.array(STRIPS))
    parts = (observations["fov"], observations["ccd_row"], strip, observations["gate"])
    fov, row, strip, gate = (part.cast(pa.int32()).fill_null(-9).to_numpy() for part in parts)
    digits = (np.where(fov == -9, 0, (fov + 3) // 2), row + 1, strip + 1, gate + 1)
    known = [np.where((d > 0) & (d < size), d, 0) for d, size in zip(digits, _EPOCH_SHAPE, strict=True)]
    return np.ravel_multi_index(known, _EPOCH_SHAPE).astype(np.uint16)


def epoch_lines(numbers: Ints) -> pa.Table:
    fov, row, strip, gate = np.unravel_index(numbers, _EPOCH_SHAPE)
    return pa.table(
        {
            "line": pa.array(numbers, pa.uint16()),
            "fov": pa.array(2 * fov - 3, pa.int8(), mask=fov == 0),
            "ccd_row": pa.array(row - 1, pa.int8(), mask=row == 0),
            "strip": pa.array([STRIPS[k - 1] if k else None for k in strip], pa.string()),
            "gate": pa.array(gate - 1, pa.int8(), mask=gate == 0),
            "exposure_s": gaia_exposure_s(gate - 1),
        }
    )
