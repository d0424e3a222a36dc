"""The tasks behind the coarse correction, in which the sources of a patch of sky move as one.

T maps a patch's five parameters to those of one of its sources: the same parallax, and the same vectors of
displacement and proper motion.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..models.healpix import LEVEL
from ..models.sources import state_of
from ..models.spline import Knots
from ..store.state import Partition
from ..udfs.adaptors import PartitionPass, as_lists
from ..udfs.linalg.pieces import add_rows
from ..udfs.sums import attitude_records
from ..udfs.support.jit import Floats, Ints, Singles
from ..udfs.support.tuples import SOLVED
from ..udfs.transits import product
from . import transits
from .executor import Shared
from .passes import Job, Outcome, sources_for
from .scan import partition_sums, scanning
from .source_files import SourceTables, matrices_of
from .transits import Numbered

MAP_LEVEL = 7


class Patches(NamedTuple):
    of_pixel: Ints  # at MAP_LEVEL
    axes: Floats  # [patch, 2, 3]: two directions across its centre


class Members(NamedTuple):
    """A partition's sources."""

    pixel: Ints  # at MAP_LEVEL
    state: Floats
    normal: Floats  # zero unless the source is solved and primary


MembersOf = Callable[[Any], Members]


class Blocks(NamedTuple):
    """Of N_ac."""

    codes: Ints  # coefficient * patches + patch, ascending
    values: Singles  # [block, component, 5]


def in_blocks(items: Ints, moments: Singles, knots: Knots, components: int, n_patches: int) -> Blocks:
    """From sums[item, 5, power, 4], where an item is patch * intervals + interval."""
    (patch, interval), order = np.divmod(items, len(knots.first)), knots.order
    by_power = moments[:, :, :order, :components].transpose(0, 2, 3, 1).reshape(len(items), order, -1)
    values = knots.basis[interval].astype(np.float32).transpose(0, 2, 1) @ by_power
    codes = (knots.first[interval, None] + np.arange(order)) * n_patches + patch[:, None]
    return merged([Blocks(codes.ravel(), values.reshape(-1, components, 5))])


def merged(parts: list[Blocks]) -> Blocks:
    codes, place = np.unique(np.concatenate([part.codes for part in parts]), return_inverse=True)
    total, start = np.zeros((len(codes), *parts[0].values.shape[1:]), np.float32), 0
    for part in parts:
        size, own = total[0:1].size or 1, place[start : start + len(part.codes)]
        add_rows(total.reshape(len(codes), size), own, part.values.reshape(len(own), size))
        start += len(own)
    return Blocks(codes, total)


def stored_members(partition: Partition) -> Members:
    tables = SourceTables.of(partition)
    assert tables.fits is not None
    counted = tables.fits["status"].to_numpy() == SOLVED
    if tables.selection is not None:
        counted &= tables.selection["is_primary"].to_numpy()
    normal = np.where(counted[:, None, None], matrices_of(tables.fits["normal"])[:, :5, :5], 0.0)
    return Members(
        tables.sources["healpix"].to_numpy() >> 2 * (LEVEL - MAP_LEVEL),
        state_of(tables.astrometry),
        normal,
    )


def weight_map(members_of: MembersOf, partition: Numbered) -> tuple[Ints, Floats]:
    """Pixels, and in each the sum of the sources' weights w, and of w times their direction."""
    pixel, state, normal = members_of(partition)
    pixels, place = np.unique(pixel, return_inverse=True)
    sums = np.zeros((len(pixels), 4))
    np.add.at(sums, place, normal[:, 2, 2, None] * np.column_stack([np.ones(len(state)), state[:, :3]]))
    return pixels, sums


def _coupling(patches: Patches, members: Members) -> tuple[Ints, Floats, Floats]:
    """Each source's patch, T, and N T."""
    pixel, state, normal = members
    patch, own = (
        patches.of_pixel[pixel],
        np.stack([state[:, 3:6], np.cross(state[:, :3], state[:, 3:6])], axis=1),
    )
    transform = np.zeros_like(normal)
    transform[:, :2, :2] = transform[:, 3:, 3:] = own @ patches.axes[patch].transpose(0, 2, 1)
    transform[:, 2, 2] = 1.0
    return patch, transform, normal @ transform


def patch_normals(members_of: MembersOf, shared: Shared[Patches], partition: Numbered) -> Floats:
    """[patch, 5, 5]: the sums of T'N T."""
    patches = shared.get()
    patch, transform, load = _coupling(patches, members_of(partition))
    sums = np.zeros((len(patches.axes), 5, 5))
    np.add.at(sums, patch, transform.transpose(0, 2, 1) @ load)
    return sums


def patch_pass(shared: Shared[tuple[Job, Patches]], partition: Partition) -> Outcome:
    """A product pass in five directions, in which each source is moved by a column of its T.

    The attitude's right-hand sides, -N_as T, are kept apart by patch: each has its own run of all intervals.
    """
    job, patches = shared.get()
    model, timeline, terms, _ = job.parameters
    patch, _, load = _coupling(patches, stored_members(partition))
    sources = sources_for(job, SourceTables.of(partition))._replace(load=load.transpose(0, 2, 1).copy())
    per_patch = len(model.attitude) * attitude_records(model.attitude.shape[1], 5)

    def contributions(columns: Mapping[str, pa.ChunkedArray]) -> pa.Array:
        parts = []
        for number in np.unique(patch[columns["row"].to_numpy()]):
            members = sources._replace(primary=sources.primary & (patch == number))
            records = PartitionPass(model, timeline, terms, members, job.task)(columns).values
            keys, *values = records.flatten()
            parts.append(
                pa.StructArray.from_arrays([pc.add(keys, number * per_patch), *values], type=records.type)
            )
        return as_lists(parts, len(columns["row"]))

    with scanning(partition, model.local_plane) as scan:
        return Outcome(partition_sums(scan, contributions))


def table_blocks(
    members_of: MembersOf, shared: Shared[tuple[transits.Place, Patches, Knots, int]], partition: Numbered
) -> Blocks:
    """The same from the transit table, with no pass. The last of what is shared counts the attitude's
    components."""
    place, patches, knots, components = shared.get()
    table, intervals = transits.load(place, partition)
    patch, transform, _ = _coupling(patches, members_of(partition))
    numbers, own = np.unique(patch, return_inverse=True)
    keys = np.repeat(own * len(intervals), table.n_rows) + table.interval
    is_met = np.zeros(len(numbers) * len(intervals), bool)
    is_met[keys] = True
    met, powers = np.flatnonzero(is_met), place.shape.powers
    place_of = np.empty(len(is_met), np.uint32)
    place_of[met] = np.arange(len(met))
    places, sums = place_of[keys], np.zeros((5, len(met) * powers * 4), np.float32)
    places.flags.writeable = False  # as the table's own are, or numba would compile again
    product.couple(
        table, place.shape, places, transform.transpose(0, 2, 1).copy(), product.new_work(table), sums
    )
    items = (
        numbers[met // max(len(intervals), 1)] * len(knots.first) + intervals[met % max(len(intervals), 1)]
    )
    return in_blocks(
        items, sums.reshape(5, -1, powers, 4).swapaxes(0, 1), knots, components, len(patches.axes)
    )
