"""Which companions of a source would have been found, by period."""

import logging
from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np
import pyarrow as pa

from ...engine.executor import Executor, one_blas_thread
from ...errors import InputError
from ...orbits.kepler import YEAR_DAYS, mass_function
from ...orbits.masses import companion_mass
from ...orbits.search import MIN_TRANSITS, N_PARAMETERS
from ...udfs.support.jit import Floats, Ints
from .elements import check_star
from .injection import LEVELS, PERCENTAGES, Cadence, limits_mas
from .noise import Residuals, advice_on_excess, model_of, warn_of_prior
from .source import Source

log = logging.getLogger("agisdb")

ROUND_PERIODS_DAYS = np.outer(10.0 ** np.arange(-1, 6), [1, 1.5, 2, 3, 5, 7]).ravel().round(2)
ROUGH_BELOW_TRANSITS = 20
DISTANCE_SIGMAS = 3  # A parallax of fewer errors gives no distance.


def _cadence(source: Source) -> Cadence:
    state, solution = source.session.state, source.solution
    cadence, excess_mas = Residuals(source.session, source.partition, source.place).cadence(0, solution)
    if excess_mas:
        model, stated_mas = model_of(state, solution), np.median(source.transits.weight) ** -0.5
        log.warning(
            f"The transits of source {source.source_id} scatter about its solution ({model}) "
            f"by {excess_mas:.2g} mas beyond their errors of {stated_mas:.2g} mas. "
            f"The limits include that noise.{advice_on_excess(state)}"
        )
    return cadence


def trial_periods(given: Sequence[float] | None, searched: tuple[float, float]) -> Floats:
    """By default a year is among them, where the parallax takes up part of an orbit."""
    if given is None:
        periods = np.append(ROUND_PERIODS_DAYS, YEAR_DAYS)
        return np.union1d(searched, periods[(searched[0] < periods) & (periods < searched[1])])
    try:
        periods = np.unique(np.array(given.to_value("d") if hasattr(given, "to_value") else given, float))
    except (TypeError, ValueError):
        periods = np.zeros(0)
    if not len(periods) or not (searched[0] <= periods[0] and periods[-1] <= searched[1]):
        raise InputError(
            f"at {given!r}: give periods within those searched, {searched[0]:g} to {searched[1]:g} days"
        )
    return periods


def check_eccentricity(eccentricity: float | None) -> None:
    if eccentricity is not None and not 0 <= eccentricity <= 0.95:
        raise InputError(f"the eccentricity must be from 0 to 0.95, not {eccentricity:g}")


def _check(source: Source, star_mass: float | None, eccentricity: float | None) -> None:
    where, solution = f"{source.session.state.root}: source {source.source_id}", source.solution
    check_eccentricity(eccentricity)
    if (count := len(source.transits.days)) < MIN_TRANSITS:
        raise InputError(f"{where} has {count} usable transits, and an orbit needs {MIN_TRANSITS}")
    check_star(star_mass)
    if star_mass is not None and solution["parallax"] < DISTANCE_SIGMAS * solution["parallax_error"]:
        raise InputError(
            f"{where} has a parallax of {solution['parallax']:.3g} ± {solution['parallax_error']:.2g} "
            "mas, which gives no distance and no masses: leave out the star's mass"
        )


def detection_limits(
    source: Source,
    star_mass: float | None,
    eccentricity: float | None,
    at: Sequence[float] | None,
    executor: Executor,
) -> pa.Table:
    _check(source, star_mass, eccentricity)
    periods = trial_periods(at, source.periods)
    if (count := len(source.transits.days)) < ROUGH_BELOW_TRANSITS:
        log.warning(
            f"Source {source.source_id} has only {count} usable transits for an orbit's {N_PARAMETERS} "
            "parameters, so its limits are rough: those for 50 % may be several times too low."
        )
    warn_of_prior(source.session.state)
    task = partial(limits_mas, _cadence(source), eccentricity)
    with one_blas_thread():
        sizes = np.array([list(executor.map(task, periods.tolist()))])
    star = None if star_mass is None else np.atleast_1d(solar_masses(star_mass))
    parallax = np.array([source.solution["parallax"]])
    return limits_table(np.array([source.source_id]), periods, sizes, parallax, star)


def solar_masses(star_mass: float) -> float:
    """It may be a quantity with a unit."""
    return float(star_mass.to_value("solMass") if hasattr(star_mass, "to_value") else star_mass)


def limits_table(
    source_ids: Ints, periods: Floats, sizes_mas: Floats, parallax: Floats, star_mass: Floats | None
) -> pa.Table:
    """The sizes are [source, period, level, percentage]. What is NaN becomes NULL."""
    names = [f"{level}_{percent}" for level in LEVELS for percent in PERCENTAGES]
    sizes = sizes_mas.reshape(-1, len(names)).T
    source, period = np.divmod(np.arange(sizes.shape[1]), len(periods))
    columns = {f"a0_{name}": size for name, size in zip(names, sizes, strict=True)}
    if star_mass is not None:
        functions = mass_function(sizes, parallax[source], periods[period])
        masses = companion_mass(functions, star_mass[source]).value
        columns |= {f"mass_{name}": mass for name, mass in zip(names, masses, strict=True)}
    known = {name: pa.array(values, from_pandas=True) for name, values in columns.items()}
    return pa.table({"source_id": source_ids[source], "period": periods[period], **known})


def column_notes() -> tuple[dict[str, str], dict[str, str]]:
    """Units and descriptions."""
    units, descriptions = {"period": "d"}, {"period": "Period of the companions"}
    sizes = (
        ("a0", "mas", "Semi-major axis of the photocentre"),
        ("mass", "solMass", "Mass of a dark companion"),
    )
    outcomes = zip(LEVELS, ("are not taken for single stars", "are given an orbit"), strict=True)
    for (size, unit, what), (level, outcome), percent in product(sizes, outcomes, PERCENTAGES):
        units[name := f"{size}_{level}_{percent}"] = unit
        descriptions[name] = f"{what} at which {percent} % {outcome}"
    return units, descriptions
