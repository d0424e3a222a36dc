"""How often `auto` gives a false or a wrong orbit without a flag, and whether its errors are honest."""

import logging

import numpy as np
import pyarrow as pa
from binaries import injected
from harness import Row
from lookalikes import (
    cadences,
    errors_off,
    is_unflagged_orbit,
    lens,
    pair,
    second_orbit,
    variable,
    with_signal,
)
from outside import rse

import agisdb

PLANET = {"periods": (30, 1300), "eccentricities": (0, 0.5), "sizes": (0.7, 5)}


def auto(rows, **options):
    return agisdb.fit(rows, model="auto", progress=False, threads=1, **options).to_pandas()


def share(what, flags, target=None):
    return Row(f"{what}, of {len(flags)}", 100 * np.mean(flags), "%", target)


def lookalikes(count):
    for signal in (pair, variable, lens):
        rows, truth = with_signal(signal, count, 1)
        found = auto(
            rows, epoch_photometry=pa.concat_tables(truth["photometry"]) if signal is variable else None
        )
        name, is_single = signal.__name__, found.solution_type == "5p"
        yield share(f"Type {name}: an unflagged orbit", is_unflagged_orbit(found), "<= 1")
        yield share(f"Type {name}: recognised, if not single", (found.solution_type == name)[~is_single])
    clear = (found.einstein_radius > 20 * found.einstein_radius_error).to_numpy()
    for name in ("einstein_radius", "einstein_time", "impact_parameter", "t_closest", "lens_parallax"):
        errors = ((found[name] - truth[name]) / found[f"{name}_error"])[clear]
        yield Row(f"RSE of {name} over its error, of {clear.sum()}", rse(errors), "", "0.85 to 1.15")


def true_orbits(count):
    for longest in (1500, 3000):
        found = auto(injected(cadences(), count, 2, periods=(10, longest), sizes=(2, 20))[0])
        yield share(f"True orbits of up to {longest} d: unflagged", is_unflagged_orbit(found), ">= 90")
        yield share("The same: given to a rival", ~found.solution_type.isin(["orbit", "5p", "7p", "9p"]))


def richer(count):
    rows, truth = with_signal(second_orbit(**PLANET), count, 3, **PLANET)
    found, periods = auto(rows), [truth["period"], truth["period_2"]]
    yield share(
        "Two planets: unflagged and wrong",
        is_unflagged_orbit(found) & (errors_off(found, periods) > 4),
        "<= 2",
    )
    first = auto(injected(cadences(), count, 3, **PLANET)[0])
    second = auto(with_signal(second_orbit(**PLANET), count, 3)[0])
    each = (errors_off(first, periods[:1]) < 4) & (errors_off(second, periods[1:]) < 4)
    is_both = (errors_off(found, periods) < 4) & (errors_off(found, periods, "_2") < 4)
    yield share("Two planets: both found, where each alone is", is_both[each], ">= 80")
    clear = np.flatnonzero(found.significance_2 > 10)
    nearest = np.abs(np.log(found.period_2.to_numpy() / np.array(periods)))[:, clear].argmin(axis=0)
    for name in ("period", "semi_major_axis", "inclination"):
        true = np.array([truth[name], truth[f"{name}_2"]])[nearest, clear]
        errors = (found[f"{name}_2"][clear] - true) / found[f"{name}_error_2"][clear]
        yield Row(f"RSE of {name}_2 over its error, of {len(clear)}", rse(errors), "", "0.85 to 1.15")
    rows, truth = with_signal(second_orbit((3000, 12_000), (3, 30)), count, 4, **PLANET)
    found = auto(rows)
    is_wrong = errors_off(found, [truth["period"], truth["period_2"]]) > 4
    yield share("An outer giant: unflagged and wrong", is_unflagged_orbit(found) & is_wrong, "<= 2")
    rows, truth = injected(cadences(), count, 5, periods=(1, 10), eccentricities=(0, 0.5), sizes=(0.7, 10))
    found = auto(rows)
    is_wrong = errors_off(found, [truth["period"]]) > 4
    yield share("Periods under 10 d: unflagged and wrong", is_unflagged_orbit(found) & is_wrong, "<= 2")


def single_stars(count):
    found = auto(injected(cadences(), count, 6, semi_major_axis=0.0)[0])
    yield Row(
        f"Single stars with a richer model, of {count:,}", (found.solution_type != "5p").sum(), "", "<= 3"
    )
    yield Row("Single stars with flag_poor_fit", found.flag_poor_fit.sum(), "")


def measure(folder, size):
    logging.getLogger("agisdb").setLevel(logging.ERROR)
    count = max(30, round(500 * size))
    for part in (lookalikes, true_orbits, richer):
        yield from part(count)
    yield from single_stars(20 * count)
