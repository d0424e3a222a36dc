"""The models of some sources, fitted to the means of their transits: one orbit each, or any terms."""

from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...orbits import terms
from ...orbits.baseline import fit_with_earlier
from ...orbits.columns import by_column, orbit_columns
from ...orbits.earlier import Earlier
from ...orbits.elements import significance_of
from ...orbits.joint.fit import fit_one_orbit, fit_richer
from ...orbits.joint.velocities import Velocities
from ...orbits.model import FINE, N_ASTROMETRIC, Fit, fit_terms
from ...orbits.richer import minima_of
from ...orbits.search import COMPANION_BELOW, N_PARAMETERS, Minima, search
from ...orbits.solution import FREQUENCY, PROGRADE, RETROGRADE, Solution, as_complex, in_plane, solution_at
from ...orbits.terms import Acceleration, Keplerian, Scans, Term
from ...orbits.transits import Transits
from ...udfs.support.jit import Floats
from .ccds import Ccds
from .options import OrbitOptions


class Found(NamedTuple):
    linear: list[Floats]  # Of each source: the five astrometric parameters, and then any of an acceleration.
    covariance: list[Floats]  # Of those. It has NaN if the fit failed.
    offset_mas: Floats  # For each CCD: what the model adds to uniform motion.
    columns: dict[str, Any]  # Those of the catalogue.
    prior_chi2: dict[int, float]  # By place, for the sources that were fitted jointly with a prior.


def one_orbit_each(
    transits: Transits,
    ccds: Ccds,
    velocities: dict[int, Velocities],
    earlier: dict[int, Earlier],
    options: OrbitOptions,
    known: Minima | None,
) -> Found:
    """``known`` spares the search, if it was made on the same transits."""
    minima = search(transits, options.periods) if known is None else known.take(np.arange(len(known.chi2)))
    solution = solution_at(minima, transits)
    rows: list[dict[str, Any]] = [{} for _ in minima.chi2]
    earlier, prior_chi2, chances = dict(earlier), {}, minima.false_alarm_probability.copy()
    for place in [place for place in earlier if np.isfinite(solution.covariance[place]).all()]:
        at = np.array([place])
        try:
            longer = fit_with_earlier(transits.take(at), earlier[place], minima.take(at), options.periods)
        except ValueError:  # NumPy's and SciPy's, for numbers that are not finite.
            solution.covariance[place] = np.nan
            continue
        solution.parameters[:, at], solution.covariance[at] = longer.solution[:2]
        earlier[place], prior_chi2[place] = (
            longer.earlier,
            max(longer.minima.chi2[0] - minima.chi2[place], 0.0),
        )
        for values, value in zip(minima, longer.minima, strict=True):
            values[at] = value
    for place in (place for place in velocities if np.isfinite(solution.covariance[place]).all()):
        at = np.array([place])
        try:
            joint, rivalry = fit_one_orbit(
                transits.take(at),
                velocities[place],
                minima.take(at),
                options.periods,
                options.jitter,
                earlier.get(place),
            )
        except ValueError:  # NumPy's and SciPy's, for numbers that are not finite.
            solution.covariance[place] = np.nan
            continue
        solution.parameters[:, place], solution.covariance[place] = joint.parameters, joint.covariance
        solution.node_rad[place], rows[place] = joint.nodes_rad[0], joint.velocities._asdict()
        for values, value in zip(minima, rivalry, strict=True):
            values[at] = value
    columns = orbit_columns(solution, minima, transits.counts, options.periods) | by_column(rows)
    columns |= {
        "n_orbits": np.ones(len(rows), np.int32),
        "n_parameters": np.full(len(rows), N_PARAMETERS, np.int32),
        "flag_prior_only": pa.array(
            (minima.false_alarm_probability < COMPANION_BELOW) & (chances >= COMPANION_BELOW),
            mask=~np.isin(np.arange(len(rows)), list(prior_chi2)),
        ),
    }
    is_found = np.isfinite(solution.covariance).all(axis=(1, 2), keepdims=True)
    covariance = np.where(is_found, solution.covariance[:, :N_ASTROMETRIC, :N_ASTROMETRIC], np.nan)
    return Found(
        list(solution.parameters[:N_ASTROMETRIC].T),
        list(covariance),
        _orbits_mas(solution, ccds),
        columns,
        prior_chi2,
    )


def _orbits_mas(solution: Solution, ccds: Ccds) -> Floats:
    """For each CCD. Kepler's equation is solved once a transit, within which the motion is uniform."""
    starts = ccds.transit_offsets[:-1]
    if not len(starts):
        return np.zeros(len(ccds.days))
    owners = np.searchsorted(ccds.offsets, starts, "right") - 1
    orbits = solution.parameters[:, owners]
    both = np.array(in_plane(ccds.days[starts] - solution.origin_days[owners], *orbits[FREQUENCY:]))
    on_sky = as_complex(orbits, PROGRADE) * both + as_complex(orbits, RETROGRADE) * both.conj()
    # Rows before the first transit do not count, and take any value.
    counts = np.diff(np.append(0, ccds.transit_offsets[1:]))
    place, rate = np.repeat(on_sky, counts, axis=1)
    place += rate * (ccds.days - np.repeat(ccds.days[starts], counts))
    return np.nan_to_num(place.real * ccds.north + place.imag * ccds.east) * np.isfinite(ccds.variance)


def with_terms(
    transits: Transits,
    ccds: Ccds,
    velocities: dict[int, Velocities],
    earlier: dict[int, Earlier],
    options: OrbitOptions,
    starts: list[tuple[Term, ...]],
) -> Found:
    """Each source's fit starts from its own terms. An earlier catalogue is not used."""
    linear, covariances, offsets = [], [], np.zeros(len(ccds.days))
    rows: list[dict[str, Any]] = []
    for place, start in enumerate(starts):
        try:
            fit = _most_significant_first(fit_terms(transits.take([place]), start, FINE))
            parameters, covariance, row = _described(fit, velocities.get(place), options)
        except ValueError:  # NumPy's and SciPy's, for numbers that are not finite.
            linear.append(np.zeros(N_ASTROMETRIC))
            covariances.append(np.full((N_ASTROMETRIC,) * 2, np.nan))
            rows.append({})
            continue
        fitted, own = _fitted(fit, parameters), slice(*ccds.offsets[place : place + 2])
        offsets[own] = terms.offsets_mas(
            fitted, Scans(ccds.days[own], ccds.east[own], ccds.north[own], ccds.parallax_factor[own])
        )
        # An acceleration has its own columns beside the five parameters, and comes last among the terms.
        n_curved = len(fitted[-1][1]) if isinstance(fit.terms[-1], Acceleration) else 0
        kept = [*range(N_ASTROMETRIC), *range(len(parameters) - n_curved, len(parameters))]
        linear.append(parameters[kept])
        covariances.append(covariance[np.ix_(kept, kept)])
        rows.append(row | {"stored_terms": terms.to_text(fitted[: len(fitted) - bool(n_curved)])})
    return Found(linear, covariances, offsets, by_column(rows), {})


def _places(fit: Fit) -> list[slice]:
    """Of each term, among the parameters."""
    ends = np.cumsum([N_ASTROMETRIC, *(len(amplitudes) + len(term.shape) for term, amplitudes in fit.fitted)])
    return [slice(first, end) for first, end in pairwise(ends)]


def _fitted(fit: Fit, parameters: Floats) -> terms.Fitted:
    """The fit's terms with other parameters."""
    parts = (
        np.split(parameters[own], [len(amplitudes)])
        for own, amplitudes in zip(_places(fit), fit.amplitudes, strict=True)
    )
    return [
        (replace(term, shape=shape.tolist()), amplitudes)
        for term, (amplitudes, shape) in zip(fit.terms, parts, strict=True)
    ]


def _solution(
    fit: Fit, number: int, parameters: Floats, covariance: Floats, node_rad: float = np.nan
) -> Solution:
    term, own = fit.terms[number], np.r_[:N_ASTROMETRIC, _places(fit)[number]]
    assert isinstance(term, Keplerian)
    return Solution(
        parameters[own, None],
        covariance[np.ix_(own, own)][None],
        np.array([term.origin_days]),
        np.array([node_rad]),
    )


def _most_significant_first(fit: Fit) -> Fit:
    if len(fit.terms) < 2 or not isinstance(fit.terms[1], Keplerian):
        return fit
    first, second = (
        significance_of(_solution(fit, number, fit.parameters, fit.covariance))[0] for number in (0, 1)
    )
    return fit_terms(fit.transits, fit.terms[::-1], FINE) if second > first else fit


def _described(
    fit: Fit, velocities: Velocities | None, options: OrbitOptions
) -> tuple[Floats, Floats, dict[str, Any]]:
    """The parameters and their covariance, with the velocities if there are any; and the catalogue's
    columns.
    """
    orbits = [number for number, term in enumerate(fit.terms) if isinstance(term, Keplerian)]
    minima = [minima_of(fit, number, options.periods) for number in orbits]
    parameters, covariance, nodes = fit.parameters, fit.covariance, np.full(len(orbits), np.nan)
    row: dict[str, Any] = {"n_orbits": len(orbits), "n_parameters": fit.n_parameters}
    if orbits and velocities is not None:
        parameters, covariance, nodes, of_velocities = fit_richer(
            fit, velocities, minima[0], options.periods, options.jitter
        )
        row |= of_velocities._asdict()
    for number in orbits:
        solution = _solution(fit, number, parameters, covariance, nodes[number])
        columns = orbit_columns(solution, minima[number], fit.transits.counts, options.periods)
        for name, values in columns.items():
            row[name + "_2" * number] = (
                values[0].as_py() if isinstance(values, pa.Array) else values[0].item()
            )
    for (term, amplitudes), own in zip(fit.fitted, _places(fit), strict=True):
        values, slopes = term.described(amplitudes)
        errors = np.sqrt(np.diag(slopes @ covariance[own, own] @ slopes.T))
        for name, value, error in zip(term.COLUMNS, values, errors, strict=True):
            row |= {name: value, f"{name}_error": error if np.isfinite(value) else np.nan}
    return parameters, covariance, row
