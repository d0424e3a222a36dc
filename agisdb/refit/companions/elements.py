"""One source's orbit, or its lens or other rival, as a list of values; with the companion's mass."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ...arguments import TableLike
from ...errors import InputError
from ...orbits.masses import companion_mass
from ...orbits.posterior.columns import PERCENTS
from ...orbits.posterior.result import SUMMARISED
from ...orbits.terms import RIVALS
from ...query.descriptions import described
from .posterior import Star, contradicts_light, draws_of, has_posterior, masses_by_period, percentiles_of
from .source import Source
from .star_masses import number_or_table, star_mass_of

_ORBIT = (
    "period",
    "eccentricity",
    "t_periastron",
    "semi_major_axis",
    "inclination",
    "arg_periastron",
    "pos_ascending_node",
)
SHOWN = (
    *_ORBIT,
    *(name for kind in RIVALS for name in kind.COLUMNS),
    *("parallax", "pmra", "pmdec", "accel_ra", "accel_dec", "deriv_accel_ra", "deriv_accel_dec"),
    *("semi_amplitude_primary", "semi_amplitude_secondary", "mass_ratio", "flux_ratio", "rv_amplitude_ratio"),
    *("significance", "false_alarm_probability", "uwe", "mass_function"),
    *(f"{name}_2" for name in (*_ORBIT, "semi_amplitude_primary", "significance", "mass_function")),
)
LIGHT_MEASURED = 0.15  # The relative error of the ratio of amplitudes, up to which it says something.
Row = tuple[str, float | None, float | None, str]
_SCHEMA = pa.schema({"name": pa.string(), "value": pa.float64(), "error": pa.float64(), "unit": pa.string()})


def require_orbit(source: Source) -> None:
    if not source.has_orbit:
        root, model = source.session.state.root, source.solution.get("solution_type")
        if model is None:
            raise InputError(f"{root} has no orbits: solve it with the model orbit or auto")
        raise InputError(
            f"{root} has no orbit for source {source.source_id}: its solution is {model}. "
            "`agisdb limits` says what that rules out, and the model orbit fits one to every source"
            + ". A solve with --posterior gives the masses and periods that an acceleration allows"
            * (model in ("7p", "9p"))
        )


def check_star(star_mass: float | None, star_mass_error: float = 0.0, flux_ratio: float = 0.0) -> None:
    if star_mass is None:
        if star_mass_error or flux_ratio:
            raise InputError("the star's mass is missing: its error and the flux ratio serve only with it")
        return
    mass = companion_mass(1.0, star_mass, 0.0, star_mass_error, flux_ratio)
    if np.ndim(mass.error) or np.isnan(mass.error):
        raise InputError("star_mass must be one number, and so must its error and the flux ratio")


def _error_of(found: dict[str, Any], name: str) -> float | None:
    return found.get(f"{name.removesuffix('_2')}_error_2" if name.endswith("_2") else f"{name}_error")


def _masses(
    found: dict[str, Any], star_mass: float, star_mass_error: float, flux_ratio: float
) -> Iterator[Row]:
    """If velocities show the light of the companion, the mass follows from the orbit of the star itself."""
    has_velocities = found["mass_function_primary"] is not None and not flux_ratio
    is_from_velocities = has_velocities and bool(found["flag_rv_amplitude"] or found["mass_ratio"])
    name = "mass_function_primary" if is_from_velocities else "mass_function"
    mass = companion_mass(found[name], star_mass, found[f"{name}_error"], star_mass_error, flux_ratio)
    yield "companion_mass", float(mass.value), float(mass.error), "solMass"
    if (
        has_velocities
        and not found["rv_amplitude_ratio_error"] < LIGHT_MEASURED * found["rv_amplitude_ratio"]
    ):
        logging.getLogger("agisdb").warning(
            "The velocities are too few or too rough to measure the companion's light. If it has any, its "
            "mass is larger than this, by far more than the error."
        )
    elif has_velocities and found["flux_ratio"] is None:
        # The photocentre's orbit is (B - b) / B of the star's, for shares B of the mass and b of the light.
        ratio, share = found["rv_amplitude_ratio"], mass.value / (mass.value + star_mass)
        light = share * (1 - 1 / ratio)
        of_share = np.hypot(mass.error / mass.value, star_mass_error / star_mass) * (1 - share)
        error = np.hypot(share * found["rv_amplitude_ratio_error"] / ratio**2, light * of_share)
        yield "flux_ratio", float(light / (1 - light)), float(error / (1 - light) ** 2), ""
    if found["mass_function_2"] is not None:
        second = companion_mass(
            found["mass_function_2"], star_mass, found["mass_function_error_2"], star_mass_error
        )
        yield "companion_mass_2", float(second.value), float(second.error), "solMass"


def _of_both_lines(found: dict[str, Any]) -> Iterator[Row]:
    """Both velocities and the inclination weigh the two stars. The errors take f and q as independent."""
    function, ratio = found["mass_function_primary"], found["mass_ratio"]
    for name, power in (("star_mass", 3), ("companion_mass", 2)):
        mass, slope = function * (1 + ratio) ** 2 / ratio**power, 2 / (1 + ratio) - power / ratio
        error = mass * np.hypot(
            found["mass_function_primary_error"] / function, slope * found["mass_ratio_error"]
        )
        yield name, mass, float(error), "solMass"


def _with_percentiles(rows: list[Row], source: Source, star: Star) -> pa.Table:
    """A row that only the posterior has gets no value."""
    found, draws = source.solution, draws_of(source, star)
    percentiles = {name: [found[f"{name}_p{percent}"] for percent in PERCENTS] for name in SUMMARISED}
    if contradicts_light(source, star):
        percentiles = {name: percentiles_of(draws[name]) for name in SUMMARISED}
        logging.getLogger("agisdb").warning(
            "The solve's posterior ties the velocities to a dark companion. With a flux ratio, these "
            "percentiles are therefore of the astrometry alone."
        )
    if "companion_mass" in draws:
        percentiles["companion_mass"] = percentiles_of(draws["companion_mass"])
    percentiles |= masses_by_period(draws)
    units, listed = described("catalogue", SUMMARISED)[0], {row[0] for row in rows}
    more = [
        (name, None, None, units.get(name, "solMass" * ("mass" in name)))
        for name in percentiles
        if name not in listed
    ]
    table = _table(
        [*rows, *more, *((name, found[name], None, "") for name in ("log_bayes_factor", "posterior_ess"))]
    )
    for at, percent in enumerate(PERCENTS):
        values = [
            percentiles[name][at] if name in percentiles else None for name in table["name"].to_pylist()
        ]
        table = table.append_column(f"p{percent}", pa.array(values, pa.float64()))
    return table


def _table(rows: list[Row]) -> pa.Table:
    return pa.table(
        [pa.array(values, from_pandas=True) for values in zip(*rows, strict=True)], schema=_SCHEMA
    )


def elements(source: Source, star: Star) -> pa.Table:
    found, units = source.solution, described("catalogue", SHOWN)[0]
    is_rival = found.get("solution_type") in [kind.NAME for kind in RIVALS]
    if not has_posterior(source) and (star.mass is not None or not is_rival):
        require_orbit(source)
    rows = [
        (name, found[name], _error_of(found, name), units.get(name, ""))
        for name in SHOWN
        if found[name] is not None
    ]
    for doubt in source.doubts:
        logging.getLogger("agisdb").warning(doubt)
    if star.mass is not None and not found["parallax"] > 0:
        raise InputError(f"source {source.source_id} has no positive parallax, and so no masses")
    if star.mass is not None and source.has_orbit:
        rows += _masses(found, star.mass, star.mass_error, star.flux_ratio)
    elif (found["mass_ratio"] or 0) > 0:
        rows += _of_both_lines(found)
    return _with_percentiles(rows, source, star) if has_posterior(source) else _table(rows)


def star_of(
    source_id: int, mass: float | TableLike | None, mass_error: float = 0.0, flux_ratio: float = 0.0
) -> Star:
    """An error that is given takes the place of a table's."""
    own, listed_error = star_mass_of(number_or_table(mass), source_id)
    star = Star(own, mass_error or listed_error, flux_ratio)
    check_star(*star)
    return Star(None if own is None else _in_solar_masses(own), _in_solar_masses(star.mass_error), flux_ratio)


def _in_solar_masses(mass: Any) -> float:
    return float(mass.to_value("solMass") if hasattr(mass, "to_value") else mass)
