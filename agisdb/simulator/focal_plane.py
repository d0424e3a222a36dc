"""A focal plane, Gaia's unless the user has another: as the table of CCDs, and as the kernels need it."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..config import Instrument
from ..models.catalogue_columns import with_floats
from ..models.instrument import GAIA_TDI_LINES, STRIPS, TDI_PERIOD_S, gaia_exposure_s, zeta_per_pixel_rad
from ..models.sources import column
from ..udfs.physics.crossings import FocalPlane
from .scanning import GAIA_SPIN_RAD_S
from .settings import Simulation

FOCAL_LENGTH_MM = 35_000.0
SPEED_MM_S = GAIA_SPIN_RAD_S * FOCAL_LENGTH_MM
ROW_PITCH_MM = math.radians(356.5 / 3600) * FOCAL_LENGTH_MM
SKY_MAPPER_GATE = 12
SKY_MAPPERS = ("SM2", "SM1")  # The following field sees only the first, and the preceding one the second.
GAIA_EXPOSURE_S = GAIA_TDI_LINES[0] * TDI_PERIOD_S

# Seconds after AF1 on the real Gaia: the sky mappers with their gate, the others without one.
_AFTER_AF1_S = (
    -9.91479,
    -5.05971,
    0,
    4.85575,
    9.71576,
    14.57557,
    19.43552,
    24.29521,
    29.15517,
    34.01502,
    38.87176,
)
STRIP_Y_MM = {
    strip: (s - _AFTER_AF1_S[6]) * SPEED_MM_S for strip, s in zip(STRIPS, _AFTER_AF1_S, strict=True)
}
GATE_DELAY_TDI = {0: 0.0, 12: 797.0, 11: 1222.9, 10: 1734.9, 9: 1990.9, 8: 2119.0, 7: 2182.9, 4: 2239.7}


def gate_delay_s(gate: int) -> float:
    return GATE_DELAY_TDI[gate] * TDI_PERIOD_S


def gate_numbers(simulation: Simulation) -> list[int]:
    """Those of the astrometric CCDs, from the longest exposure to the shortest."""
    return [0, *(gate for gate, _ in simulation.gates.thresholds if simulation.gates.enabled)]


class CcdLayout(NamedTuple):
    ccds: pa.Table  # As in a mission folder. Any exposures are those of the unscaled instrument.
    width_mm: float  # This much is covered across scan.
    length_mm: float
    reach_mm: float  # No pixel is further across scan from the field's centre.
    n_strips: int  # An image crosses this many CCDs.

    def furthest_zeta_rad(self, instrument: Instrument) -> float:
        return (self.reach_mm + abs(instrument.field_centre_offset_mm)) / (1000 * instrument.focal_length_m)


def gaia_layout(simulation: Simulation) -> CcdLayout:
    """Fewer strips than Gaia's are moved so that the astrometric ones stay centred on the field's axis."""
    strips = STRIPS[: 2 + simulation.af_strips]
    middle_mm = (STRIP_Y_MM["AF1"] + STRIP_Y_MM[strips[-1]]) / 2 if strips != STRIPS else 0.0
    mapper_gates = [SKY_MAPPER_GATE if simulation.gates.enabled else 0]
    rows = [
        {
            "ccd_row": row,
            "strip": strip,
            "gate": gate,
            "x_fpa_mm": (row - (simulation.ccd_rows + 1) / 2) * ROW_PITCH_MM,
            "y_fpa_mm": STRIP_Y_MM[strip] - middle_mm + SPEED_MM_S * gate_delay_s(gate) * (strip[0] == "A"),
        }
        for row in range(1, simulation.ccd_rows + 1)
        for strip in strips
        for gate in (mapper_gates if strip in SKY_MAPPERS else gate_numbers(simulation))
        if (row, strip) != (4, "AF9")
    ]
    width_mm = simulation.ccd_rows * ROW_PITCH_MM
    length_mm = STRIP_Y_MM[strips[-1]] - STRIP_Y_MM["SM1"] + SPEED_MM_S * gate_delay_s(4)
    return CcdLayout(pa.Table.from_pylist(rows), width_mm, length_mm, width_mm / 2, 1 + simulation.af_strips)


def ccd_table(layout: CcdLayout, instrument: Instrument, spin_rad_s: float, scale: float) -> pa.Table:
    """With the exposures. Where the layout has none, an image crosses a CCD that is as long as Gaia's."""
    ccds = layout.ccds
    slowness = SPEED_MM_S / (spin_rad_s * 1000 * instrument.focal_length_m)
    stated_s = column(ccds, "exposure_s", np.nan) / scale
    exposures_s = np.where(np.isnan(stated_s), gaia_exposure_s(ccds["gate"].to_numpy()) * slowness, stated_s)
    return with_floats(ccds, {"exposure_s": exposures_s})


Ccd = list[dict[str, Any]]  # Its observation lines in one field, one for each gate or a single one.


def _abreast(lines: pa.Table, field: int, gates: list[int]) -> tuple[list[list[Ccd]], list[list[Ccd]]]:
    """The sky mappers and the other CCDs, each in groups that an image reaches at once, in order of time."""
    ccds: dict[tuple[str, int], Ccd] = defaultdict(list)
    for line in lines.to_pylist():
        if (line["fov"] > 0) == field and line["strip"] != SKY_MAPPERS[1 - field]:
            ccds[line["strip"], line["ccd_row"]].append(line)
    groups: dict[tuple[tuple[float, ...], str], list[Ccd]] = defaultdict(list)
    for (strip, _), own in ccds.items():
        by_gate = (
            own * len(gates) if len(own) == 1 else sorted(own, key=lambda line: gates.index(line["gate"]))
        )
        groups[tuple(line["y_fpa_mm"] for line in by_gate), strip].append(by_gate)
    mappers = [groups[key] for key in sorted(groups) if key[1] in SKY_MAPPERS]
    return mappers, [groups[key] for key in sorted(groups) if key[1] not in SKY_MAPPERS]


def focal_plane(
    lines: pa.Table, simulation: Simulation, instrument: Instrument, axis_per_spin: float
) -> FocalPlane:
    """``axis_per_spin`` is the speed of the spin axis over that of the spin."""
    gates = gate_numbers(simulation)
    fields = [_abreast(lines, field, gates) for field in range(2)]
    rows = np.unique(lines["ccd_row"].to_numpy()).tolist()
    n_mappers = max(len(mappers) for mappers, _ in fields)
    line = np.full((2, n_mappers + len(fields[0][1]), len(gates), len(rows)), -1)
    eta, row_zeta = np.zeros(line.shape[:3]), np.full((*line.shape[:2], len(rows)), np.inf)
    for field, (mappers, others) in enumerate(fields):
        eta[field] = column(lines, "eta_rad").max()  # This stays where one field has fewer sky mappers.
        for strip, group in (*enumerate(mappers), *enumerate(others, n_mappers)):
            for ccd in group:
                row = rows.index(ccd[0]["ccd_row"])
                line[field, strip, :, row] = [each["line"] for each in ccd]
                eta[field, strip] = [each["eta_rad"] for each in ccd]
                row_zeta[field, strip, row] = ccd[0]["zeta_rad"]
    half_basic_angle = math.radians(instrument.basic_angle_deg) / 2
    phi = eta + np.array([-half_basic_angle, half_basic_angle])[:, None, None]
    drift = 1.5 * float(np.abs(eta).max()) * axis_per_spin + 1e-4
    margin = instrument.n_columns / 2 * zeta_per_pixel_rad(instrument) + drift * simulation.observes_grazing
    centres = [own[np.isfinite(own)] for own in row_zeta]
    return FocalPlane(
        half_basic_angle,
        n_mappers,
        eta,
        np.cos(phi),
        np.sin(phi),
        line,
        row_zeta,
        band=np.array([(own.min() - margin, own.max() + margin) for own in centres]),
        pixels_per_rad=1 / zeta_per_pixel_rad(instrument),
        half_columns=instrument.n_columns / 2,
        mu_centre=instrument.mu_centre,
        drift=drift,
    )
