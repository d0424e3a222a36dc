"""The four tables of a study of systematic errors, for all sources and by magnitude."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from ...arguments import within
from ...errors import InputError
from ...udfs.support.jit import Floats
from .harmonics import KINDS, degrees_and_orders, fit_harmonics
from .pairs import EDGES_DEG, angular_covariance
from .sample import FEWEST_SOURCES, Sample
from .spectrum import Spectrum

ALL = "all"
USUAL_EDGES = (13.0, 16.0, 18.0, 20.0)
USUAL_DEGREE, HIGHEST_DEGREE = 3, 20
UNITS = {"parallax": "mas", "position": "mas", "proper_motion": "mas/yr"}
VECTORS = {
    "position": {"toroidal": "orientation", "spheroidal": "position_glide"},
    "proper_motion": {"toroidal": "spin", "spheroidal": "glide"},
}
TEXT, NUMBER, COUNT = pa.string(), pa.float64(), pa.int64()
SCHEMAS = {
    "summary": {"name": TEXT, "n_sources": COUNT, "value": NUMBER, "error": NUMBER, "unit": TEXT},
    "covariance": dict.fromkeys(
        ("separation_min_deg", "separation_max_deg", "covariance_mas2", "covariance_error_mas2"), NUMBER
    ),
    "spectrum": {
        "degree": COUNT,
        "power_mas2_sr": NUMBER,
        "noise_mas2_sr": NUMBER,
        "power_error_mas2_sr": NUMBER,
    },
    "harmonics": {
        "quantity": TEXT,
        "kind": TEXT,
        "degree": COUNT,
        "order": COUNT,
        "value": NUMBER,
        "error": NUMBER,
        "unit": TEXT,
    },
}
Row = tuple[str, tuple[Any, ...]]  # The table that it belongs to, and its values.


@dataclass(frozen=True)
class Systematics:
    """Each table starts with the column ``magnitude``, which is "all" or a class such as "16 to 18"."""

    summary: pa.Table
    covariance: pa.Table
    spectrum: pa.Table
    harmonics: pa.Table


def magnitude_edges(given: Sequence[float] | str | None) -> list[float] | None:
    if given is None:
        return None
    try:
        edges = [
            float(each) for each in (given.replace(",", " ").split() if isinstance(given, str) else given)
        ]
    except (TypeError, ValueError):
        edges = [np.nan]
    if not np.isfinite(edges).all() or any(a >= b for a, b in pairwise(edges)):
        raise InputError(f"magnitudes {given!r}: give the rising G between the classes, such as 16,18,20")
    return edges


def harmonic_degree(given: int | None) -> int:
    return within("degree", given, USUAL_DEGREE, 1, HIGHEST_DEGREE)


def _classes(sample: Sample, edges: list[float] | None, name: str) -> Iterator[tuple[str, Sample]]:
    """All sources, and then each class that has enough. One that has them all is not repeated."""
    yield ALL, sample
    if edges and not np.isfinite(sample.magnitude).any():
        raise InputError(f"{name} has no magnitudes, in a column phot_g_mean_mag, to make classes of")
    bounds = [-np.inf, *(USUAL_EDGES if edges is None else edges), np.inf]
    for bright, faint in pairwise(bounds):
        own = (sample.magnitude >= bright) & (sample.magnitude < faint)
        label = (
            f"under {faint:g}"
            if bright == -np.inf
            else f"from {bright:g}"
            if faint == np.inf
            else f"{bright:g} to {faint:g}"
        )
        if FEWEST_SOURCES <= own.sum() < len(own) or (edges and own.all()):
            yield label, sample.take(own)
        elif edges and 0 < own.sum() < FEWEST_SOURCES:
            logging.getLogger("agisdb").info(
                f"{name}: the class G {label} has only {own.sum()} sources, and is left out."
            )


def _weights(sigmas: Floats) -> Floats:
    """The most precise tenth of the sources count equally, lest a few of them stand for a whole region."""
    return np.maximum(sigmas, np.quantile(sigmas, 0.1)) ** -2.0


def _of_parallaxes(sample: Sample) -> Iterator[Row]:
    values, weights = sample.errors[:, 0], _weights(sample.sigmas[:, 0])
    mean = float(np.average(values, weights=weights))
    error = float(np.linalg.norm(weights * (values - mean)) / weights.sum())
    yield "summary", ("mean_parallax", len(values), mean, error, "mas")
    covariance = angular_covariance(sample.ra, sample.dec, values, weights)
    for row in zip(EDGES_DEG[:-1], EDGES_DEG[1:], *covariance, strict=True):
        if np.isfinite(row[2]):
            yield "covariance", row
    spectrum = Spectrum(sample.ra, sample.dec, weights)
    total, noise = spectrum.of(values[:, None]), spectrum.of_independent(np.abs(values - mean))
    errors = np.maximum(total, noise) * np.sqrt(2 / ((2 * spectrum.degrees + 1) * spectrum.share_of_sky))
    for degree in spectrum.degrees[1:]:
        yield "spectrum", (degree, total[degree] - noise, noise, errors[degree])


def _of_vectors(sample: Sample, quantity: str, degree: int, what: str) -> Iterator[Row]:
    sigmas = _weights(sample.sigmas) ** -0.5
    if (found := fit_harmonics(sample.ra, sample.dec, sample.errors, sigmas, degree)) is None:
        logging.getLogger("agisdb").warning(
            f"{what}: {len(sample.ra):,} sources, spread as these are, do not "
            "determine harmonics up to degree "
            f"{degree} in {quantity.replace('_', ' ')}. Lower the degree, or take more of the sky."
        )
        return
    for kind, values, errors in zip(KINDS, *found, strict=True):
        for axis, value, error in zip("xyz", *found.vector(kind), strict=True):
            yield (
                "summary",
                (f"{VECTORS[quantity][kind]}_{axis}", len(sample.ra), value, error, UNITS[quantity]),
            )
        for row in zip(*degrees_and_orders(degree), values, errors, strict=True):
            yield "harmonics", (quantity, kind, *row, UNITS[quantity])


def study(sample: Sample, edges: list[float] | None, degree: int, name: str) -> Systematics:
    rows: dict[str, list[tuple[Any, ...]]] = {table: [] for table in SCHEMAS}
    for label, some in _classes(sample, edges, name):
        for quantity in UNITS:
            if len((own := some.of(quantity)).ra) < FEWEST_SOURCES:
                continue
            what = name if label == ALL else f"{name}, G {label}"
            found = (
                _of_parallaxes(own) if quantity == "parallax" else _of_vectors(own, quantity, degree, what)
            )
            for table, row in found:
                rows[table].append((label, *row))
    schemas = {table: pa.schema({"magnitude": TEXT, **types}) for table, types in SCHEMAS.items()}
    return Systematics(
        *(
            pa.table(list(zip(*rows[table], strict=True)) or [()] * len(own), own)
            for table, own in schemas.items()
        )
    )
