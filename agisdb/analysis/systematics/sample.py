"""The errors to be studied: a simulation's, a mock catalogue's, or the parallaxes and motions of quasars."""

import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...arguments import TableLike
from ...errors import InputError
from ...formats.side import Kind, Role, read_side_table
from ...formats.side.catalogue import check_positions, role
from ...models.catalogue_columns import PARAMETERS, floats
from ...models.sources import state_of
from ...models.sphere import dot
from ...models.units import MAS, RSE_FACTOR
from ...udfs.physics.direction import PARALLAX, PMDEC, PMRA
from ...udfs.support.jit import Floats

UNITS = {"ra": "deg", "dec": "deg", "parallax": "mas", "pmra": "mas/yr", "pmdec": "mas/yr"}
QUANTITIES = {"parallax": [2], "position": [0, 1], "proper_motion": [3, 4]}  # Their places among the five.
OUTLIER_SIGMAS = 6.0  # These are of the sample's own scatter, where that exceeds the stated errors.
LARGEST_QUASAR_SCATTER = 2.5  # That of their values over their errors.
FEWEST_SOURCES, FEW_OUTLIERS = 30, 0.01
PLURALS = {"parallax": "parallaxes", "position": "positions", "proper_motion": "proper motions"}
CATALOGUE = Kind(
    "catalogue",
    (
        role("source_id", dispensable=True),
        *(role(name, required=True) for name in PARAMETERS[:2]),
        *(role(name, limits=None) for name in PARAMETERS[2:]),
        *(Role(f"true_{name}", pa.float64(), UNITS[name], required=False) for name in PARAMETERS),
        *(role(f"{name}_error", limits=None) for name in PARAMETERS),
        role("phot_g_mean_mag", default="there are no classes of magnitude"),
    ),
    signature=("ra", "dec"),
)
log = logging.getLogger("agisdb")


class Sample(NamedTuple):
    ra: Floats
    dec: Floats
    magnitude: Floats
    errors: Floats  # [source, 5]: estimated minus true, and NaN where that is unknown or an outlier
    sigmas: Floats  # The same for the stated uncertainties.

    def take(self, rows: np.ndarray) -> "Sample":
        return Sample(*(values[rows] for values in self))

    def of(self, quantity: str) -> "Sample":
        """The sources that have this quantity, with its columns alone."""
        errors, sigmas = self.errors[:, QUANTITIES[quantity]], self.sigmas[:, QUANTITIES[quantity]]
        return self._replace(errors=errors, sigmas=sigmas).take(np.isfinite(errors.sum(axis=1)))


def read_sample(given: TableLike, name: str, edges: Sequence[float]) -> tuple[Sample, list[str]]:
    """A table with a truth beside its values gives their differences. Any other is taken to hold quasars.

    ``edges`` part the classes of magnitude. The second result is the cautions.
    """
    read = read_side_table(given, CATALOGUE)
    check_positions(read)
    read.tell()
    table = read.table
    _refuse_repeats(table, name)
    has_truth = any(f"true_{each}" in table.column_names for each in PARAMETERS)
    errors = _differences(table) if has_truth else _of_quasars(table)
    sigmas = np.column_stack([floats(table, f"{each}_error") for each in PARAMETERS])
    for k, each in enumerate(PARAMETERS):
        if np.isfinite(errors[:, k]).any() and not (sigmas[:, k] > 0).any():
            raise InputError(
                f"{name}: {each} needs its uncertainties, above zero and in a column {each}_error"
            )
    ra, dec = floats(table, "ra"), floats(table, "dec")
    errors[~((sigmas > 0) & np.isfinite(ra + dec)[:, None])] = np.nan
    sample = Sample(ra, dec, floats(table, "phot_g_mean_mag"), errors, sigmas)
    if all(len(sample.of(quantity).ra) < FEWEST_SOURCES for quantity in QUANTITIES):
        raise InputError(
            f"{name}: fewer than {FEWEST_SOURCES} sources have a parallax, or both pmra "
            "and pmdec, with their errors"
        )
    cautions = [] if has_truth else list(_no_quasars(sample))[:1]
    for quantity in QUANTITIES:
        cautions += _drop_outliers(sample, quantity, edges)
    return sample, cautions


def _refuse_repeats(table: pa.Table, name: str) -> None:
    keys = ["source_id"] if "source_id" in table.column_names else ["ra", "dec"]
    known = table.select(keys).drop_null()
    if repeats := len(known) - len(known.group_by(keys).aggregate([])):
        raise InputError(
            f"{name}: {repeats:,} rows repeat the {' and '.join(keys)} of others, and would count twice. "
            "Keep one row for each source"
        )


def _of_quasars(table: pa.Table) -> Floats:
    unknown = np.full(len(table), np.nan)
    return np.column_stack([unknown, unknown, *(floats(table, name) for name in PARAMETERS[2:])])


def _differences(table: pa.Table) -> Floats:
    """Vectors are subtracted and resolved along the estimate's east and north, so that the poles work."""
    given = {name: floats(table, name) for name in PARAMETERS}
    truth = {name: floats(table, f"true_{name}") for name in PARAMETERS}
    has_place = np.isfinite(truth["ra"] + truth["dec"])
    places = {name: np.where(has_place, truth[name], given[name]) for name in ("ra", "dec")}
    found, true = state_of(pa.table(given)), state_of(pa.table(truth | places))
    axes = [(state[:, 3:6], np.cross(state[:, :3], state[:, 3:6])) for state in (found, true)]
    motions = [
        east * state[:, [PMRA]] + north * state[:, [PMDEC]]
        for state, (east, north) in zip((found, true), axes, strict=True)
    ]
    moved, faster = (found[:, :3] - true[:, :3]) / MAS, motions[0] - motions[1]
    errors = [
        *(dot(moved, axis) for axis in axes[0]),
        found[:, PARALLAX] - true[:, PARALLAX],
        *(dot(faster, axis) for axis in axes[0]),
    ]
    is_known = np.column_stack([np.isfinite(given[name] + truth[name]) for name in PARAMETERS])
    return np.where(is_known, np.column_stack(errors), np.nan)


def _drop_outliers(sample: Sample, quantity: str, edges: Sequence[float]) -> Iterator[str]:
    """A few stars among quasars, or a few binaries, would outweigh all the others.

    Each class of magnitude is judged by itself, since it may be offset as a whole. If that leaves out more
    than a few, the result is a caution.
    """
    columns = QUANTITIES[quantity]
    errors, sigmas = sample.errors[:, columns], sample.sigmas[:, columns]
    known, classes = np.flatnonzero(np.isfinite(errors.sum(axis=1))), np.digitize(sample.magnitude, edges)
    if not len(known):
        return
    is_outlier = np.zeros(len(errors), bool)
    is_outlier[known] = _are_outliers(errors[known], sigmas[known])
    for own in (known[classes[known] == number] for number in range(len(edges) + 1)):
        if len(own) >= FEWEST_SOURCES:
            is_outlier[own] = _are_outliers(errors[own], sigmas[own])
    sample.errors[np.flatnonzero(is_outlier)[:, None], columns] = np.nan
    said = f"{is_outlier.sum():,} of {len(known):,} {PLURALS[quantity]} are outliers, and are left out."
    if is_outlier.sum() > FEW_OUTLIERS * len(known):
        yield (
            f"{said} If they are a group that is offset as a whole, the results lack it: study it by itself."
        )
    elif is_outlier.any():
        log.info(said)


def _are_outliers(errors: Floats, sigmas: Floats) -> np.ndarray:
    """Systematic errors are of one size for all. The most precise sources show it, and it is allowed for."""
    centred = errors - np.median(errors, axis=0)
    best = sigmas[:, 0] <= np.quantile(sigmas[:, 0], np.clip(50 / len(errors), 0.05, 1.0))
    normalised = centred / np.hypot(sigmas, _scatter(centred[best]))
    return np.abs(normalised).max(axis=1) > OUTLIER_SIGMAS * max(_scatter(normalised), 1.0)


def _no_quasars(sample: Sample) -> Iterator[str]:
    for quantity in ("proper_motion", "parallax"):
        own = sample.of(quantity)
        size = float(np.quantile(np.abs(own.errors / own.sigmas), 0.6827)) if len(own.ra) else 0.0
        if size > LARGEST_QUASAR_SCATTER:
            yield (
                f"The {PLURALS[quantity]} are typically {size:.3g} times their errors, so these sources "
                "are no quasars, and the results show their own distances and motions. "
                "Select the quasars, or "
                "add the columns true_parallax, true_pmra and true_pmdec."
            )


def _scatter(values: Floats) -> float:
    return RSE_FACTOR * float(np.diff(np.quantile(values, [0.1, 0.9]))[0])
