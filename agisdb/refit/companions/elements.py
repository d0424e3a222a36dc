"""One source's orbit as a list of values, with the companion's mass."""

import logging

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...orbits.masses import companion_mass
from ...query.descriptions import described
from .source import Source

SHOWN = (
    *("period", "eccentricity", "t_periastron", "semi_major_axis"),
    *("inclination", "arg_periastron", "pos_ascending_node", "parallax", "pmra", "pmdec"),
    "semi_amplitude_primary",
    *("significance", "false_alarm_probability", "uwe", "mass_function"),
)
_SCHEMA = pa.schema({"name": pa.string(), "value": pa.float64(), "error": pa.float64(), "unit": pa.string()})


def require_orbit(source: Source) -> None:
    if not source.has_orbit:
        root, model = source.session.state.root, source.solution.get("solution_type")
        if model is None:
            raise InputError(f"{root} has no orbits: solve it with the model orbit or auto")
        raise InputError(
            f"{root} has no orbit for source {source.source_id}: its solution is {model}. "
            "`agisdb limits` says what that rules out, and the model orbit fits one to every source"
        )


def check_star(star_mass: float | None, star_mass_error: float = 0.0, flux_ratio: float = 0.0) -> None:
    if star_mass is None:
        if star_mass_error or flux_ratio:
            raise InputError("the star's mass is missing: its error and the flux ratio serve only with it")
        return
    mass = companion_mass(1.0, star_mass, 0.0, star_mass_error, flux_ratio)
    if np.ndim(mass.error) or np.isnan(mass.error):
        raise InputError("star_mass must be one number, and so must its error and the flux ratio")


def elements(source: Source, star_mass: float | None, star_mass_error: float, flux_ratio: float) -> pa.Table:
    check_star(star_mass, star_mass_error, flux_ratio)
    require_orbit(source)
    found, units = source.solution, described("catalogue", SHOWN)[0]
    rows = [
        (name, found[name], found.get(f"{name}_error"), units.get(name, ""))
        for name in SHOWN
        if found[name] is not None
    ]
    for doubt in source.doubts:
        logging.getLogger("agisdb").warning(doubt)
    if star_mass is not None:
        if found["mass_function"] is None:
            raise InputError(f"source {source.source_id} has no positive parallax, and so no masses")
        mass = companion_mass(
            found["mass_function"], star_mass, found["mass_function_error"], star_mass_error, flux_ratio
        )
        rows.append(("companion_mass", float(mass.value), float(mass.error), units["mass_function"]))
    return pa.table(
        [pa.array(values, from_pandas=True) for values in zip(*rows, strict=True)], schema=_SCHEMA
    )
