"""A companion's mass from the mass function of a photocentre's orbit.

With q the companion's mass over the star's M, and b its share of the light, the photocentre's orbit is
q / (1 + q) - b times the size of the relative orbit. Kepler's third law then makes the mass function,
(a0 / parallax)^3 / P^2 in au and years,

    f = M (1 + q) (q / (1 + q) - b)^3.

With A = (f / M)^(1/3) and w = (1 + q)^(-1/3) this is the cubic w^3 + A w = 1 - b. It has one real root, and
q = (b + A w) / w^3. That is the companion which has less light for its mass than the star.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError


class Mass(NamedTuple):
    """In solar masses."""

    value: Any
    error: Any


def companion_mass(
    mass_function: ArrayLike,
    star_mass: ArrayLike,
    mass_function_error: ArrayLike = 0.0,
    star_mass_error: ArrayLike = 0.0,
    flux_ratio: ArrayLike = 0.0,
) -> Mass:
    """The mass of a star's companion, and its uncertainty to first order, in solar masses.

    ``flux_ratio`` is the companion's flux over the star's. Numbers or arrays; what is missing gives NaN.
    """
    f, f_error = (
        _checked("mass_function", mass_function),
        _checked("mass_function_error", mass_function_error),
    )
    star, star_error = _checked("star_mass", star_mass), _checked("star_mass_error", star_mass_error)
    if (star == 0).any():
        raise InputError("star_mass must be above zero")
    light = 1 - 1 / (1 + _checked("flux_ratio", flux_ratio, unit=""))
    size = np.cbrt(f / star)
    # Cardano's root, in the form that subtracts nothing.
    s = np.cbrt((1 - light) / 2 + np.sqrt((1 - light) ** 2 / 4 + size**3 / 27))
    w = (1 - light) / (s**2 + size / 3 + (size / (3 * s)) ** 2)
    ratio = (light + size * w) / w**3
    ratio_per_log_f = size / (w**3 * (3 * w**2 + size))
    with np.errstate(invalid="ignore", divide="ignore"):
        by_f = star * ratio_per_log_f * np.where(f_error == 0, 0.0, f_error / f)
    return Mass(star * ratio, np.hypot(by_f, (ratio - ratio_per_log_f) * star_error))


def _checked(name: str, given: Any, unit: str = "solMass") -> np.ndarray:
    try:
        mask = getattr(given, "mask", False)
        if getattr(given, "unit", None) is not None:
            given = getattr(given, "quantity", given).to_value(unit)
        values = np.array(given, float)
        values = values if callable(mask) else np.where(mask, np.nan, values)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array{' of solar masses' * bool(unit)}") from None
    if (bad := (values < 0) | np.isinf(values)).any():
        raise InputError(f"{name} must be finite and not negative, not {values[bad][0]:g}")
    return values
