"""The presets of effects: what ``preset = "NAME"`` fills in."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

OF_THE_INSTRUMENT: dict[str, dict[str, Any]] = {
    "large_scale_al": {
        "cells": ["fov", "ccd", "gate"],
        "interval_days": 30,
        "basis": {"legendre": "mu", "degree": 2},
    },
    "large_scale_ac": {
        "direction": "ac",
        "cells": ["fov", "ccd", "gate"],
        "basis": {"legendre": "mu", "degree": 2},
    },
    "small_scale_al": {"cells": ["ccd", "gate", "column"]},
    "chromaticity": {"cells": ["fov", "ccd"], "basis": ["coalesce(nu_eff - 1.43, 0)"]},
    "cti": {
        "cells": ["ccd"],
        "basis": [
            "mission_fraction * coalesce(phot_g_mean_mag - 17, 0) / 4",
            "mission_fraction * (injection_phase - 0.5)",
        ],
    },
    "speed_mismatch": {"cells": ["ccd", "gate"], "basis": ["-speed_mismatch_mas_s"]},
    "gate_e2": {
        "basis": ["-scan_acceleration_mas_s2 * (exposure_s ^ 2 - full_exposure_s ^ 2) / 24"],
        "frozen": True,
        "value": 1.0,
    },
}

JUPITER_POLE_DEG = (268.056595, 64.495303)  # The IAU's right ascension and declination, for J2000.
# 4 G M J2 / (c^2 R), with G M / c^2 = 1.40987 m, J2 = 0.0146965 and R = 71,492 km.
JUPITER_QUADRUPOLE_MAS = math.degrees(4 * 1.40987 * 0.0146965 / 7.1492e7) * 3.6e6
Displacement = tuple[str, str]  # SQL for its parts towards the east and the north.


def _in_triad(x: float, y: float, z: float) -> tuple[str, str, str]:
    """SQL for the parts of an ICRS vector towards the east, towards the north, and towards the source."""
    outwards = f"({x!r} * cos(radians(ra)) + {y!r} * sin(radians(ra)))"
    return (
        f"({y!r} * cos(radians(ra)) - ({x!r}) * sin(radians(ra)))",
        f"({z!r} * cos(radians(dec)) - {outwards} * sin(radians(dec)))",
        f"({z!r} * sin(radians(dec)) + {outwards} * cos(radians(dec)))",
    )


def _direction(ra_deg: float, dec_deg: float) -> tuple[float, float, float]:
    ra, dec = math.radians(ra_deg), math.radians(dec_deg)
    return math.cos(dec) * math.cos(ra), math.cos(dec) * math.sin(ra), math.sin(dec)


def gravitational_wave(
    from_ra: float, from_dec: float, period_days: float, epoch: float
) -> list[Displacement]:
    """Plus times cosine, plus times sine, cross times cosine, and cross times sine.

    With theta a source's angle from the wave's origin, and phi its azimuth about that, from east towards
    north, a strain h+ moves it by h+ sin(theta) (cos(2 phi) e_theta + sin(2 phi) e_phi) / 2.
    """
    to_east, to_north, _ = _in_triad(*_direction(from_ra, from_dec))
    first_axis = _in_triad(*_direction(from_ra + 90, 0))[2]
    second_axis = _in_triad(*_direction(from_ra, from_dec + 90))[2]
    twice = f"2 * atan2({second_axis}, {first_axis})"
    phase = f"{2 * math.pi * 365.25 / period_days!r} * (obs_time_year - {epoch!r})"
    return [
        (
            f"({to_north} * sin({angle}) - {to_east} * cos({angle})) * {wave}({phase}) / 2",
            f"-({to_east} * sin({angle}) + {to_north} * cos({angle})) * {wave}({phase}) / 2",
        )
        for angle in (twice, f"{twice} - pi() / 2")
        for wave in ("cos", "sin")
    ]


def frame_spin(brighter_than: float, epoch: float) -> list[Displacement]:
    """The bright sources turn right-handedly about the ICRS axes x, y and z, by a mas a year."""
    years = f"CASE WHEN phot_g_mean_mag < {brighter_than!r} THEN obs_time_year - {epoch!r} ELSE 0 END"
    turns = [
        ("-sin(radians(dec)) * cos(radians(ra))", "sin(radians(ra))"),
        ("-sin(radians(dec)) * sin(radians(ra))", "-cos(radians(ra))"),
        ("cos(radians(dec))", "0"),
    ]
    return [(f"{east} * {years}", f"{north} * {years}") for east, north in turns]


def jupiter_quadrupole() -> list[Displacement]:
    """That of general relativity, for a value of one.

    Let b be the ray's distance from Jupiter in its radii, at the position angle phi, and let the pole project
    on the sky with the length p, at the position angle psi. The image then moves by 4 G M J2 p^2 / (c^2 R
    b^3), away from the position angle 3 phi - 2 psi.
    """
    east, north, away = _in_triad(*_direction(*JUPITER_POLE_DEG))
    size = f"-{JUPITER_QUADRUPOLE_MAS!r} * (1 - {away} ^ 2) / jupiter_impact_radii ^ 3"
    angle = f"3 * radians(jupiter_pos_angle) - 2 * atan2({east}, {north})"
    when_seen = "CASE WHEN jupiter_impact_radii >= 1 THEN {} * {}({}) ELSE 0 END"
    return [(when_seen.format(size, "sin", angle), when_seen.format(size, "cos", angle))]


class Key(NamedTuple):
    """A number that a preset takes."""

    lowest: float
    highest: float
    default: float | None = None


_EPOCH = Key(1950, 2100, 2017.5)
ON_THE_SKY: dict[str, tuple[Callable[..., list[Displacement]], dict[str, Key]]] = {
    "gravitational_wave": (
        gravitational_wave,
        {"from_ra": Key(-360, 360), "from_dec": Key(-90, 90), "period_days": Key(1e-3, 1e6), "epoch": _EPOCH},
    ),
    "frame_spin": (frame_spin, {"brighter_than": Key(-2, 100, 13.0), "epoch": _EPOCH}),
    "jupiter_quadrupole": (jupiter_quadrupole, {}),
}


def expanded(fields: dict[str, Any]) -> dict[str, Any]:
    """An effect's fields, with its preset and that preset's own keys replaced by what they stand for."""
    fields = dict(fields)
    preset, known = fields.pop("preset"), [*OF_THE_INSTRUMENT, *ON_THE_SKY]
    if not isinstance(preset, str) or preset not in known:
        raise ValueError(f"unknown preset {preset!r}; there are {', '.join(known)}")
    if preset in OF_THE_INSTRUMENT:
        return {"name": preset, **OF_THE_INSTRUMENT[preset], **fields}
    displacements, keys = ON_THE_SKY[preset]
    numbers = {name: _number(preset, name, fields.pop(name, key.default), key) for name, key in keys.items()}
    east, north = zip(*displacements(**numbers), strict=True)
    return {"name": preset, "east": east, "north": north, **fields}


def _number(preset: str, name: str, given: object, key: Key) -> float:
    span = f"a number from {key.lowest:g} to {key.highest:g}"
    if given is None:
        raise ValueError(f"the preset {preset} needs {name}, {span}")
    if (
        isinstance(given, bool)
        or not isinstance(given, int | float)
        or not key.lowest <= given <= key.highest
    ):
        raise ValueError(f"{name} is {span}, not {given!r:.60}")
    return float(given)
