"""A coarse correction to the attitude's preconditioner, for skies of uneven density.

Where one field of view holds far more weight than the other, a patch of its sources and the attitude can
shift together at little cost. Block iteration removes such errors very slowly. So the sky is cut into a few
hundred patches, small where the weight is high, each with five parameters c for all its sources. With K the
attitude's normal matrix, the Schur complement of that small model is inverted exactly:

    (K - N_ac N_cc^-1 N_ca)^-1 = K^-1 + K^-1 N_ac E^-1 N_ca K^-1,      E = N_cc - N_ca K^-1 N_ac

With K = U'U, E needs Y = U'^-1 N_ac. A column of Y dies away within some tens of knots after its patch leaves
the field, so each stretch of time involves few columns, and Y'Y costs little.
"""

import heapq
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import linalg, sparse
from scipy.linalg import blas

from ...engine import patches
from ...engine.executor import Executor, Shared
from ...engine.patches import MAP_LEVEL, Blocks, MembersOf, Patches
from ...engine.transits import Numbered
from ...models.sphere import east
from ...udfs.linalg.cholesky import factorise_banded
from ...udfs.linalg.forward import add_patch_products, gather_blocks, scatter_blocks, substitute
from ...udfs.sums import ATTITUDE, RECORD, attitude_records
from ...udfs.support.jit import Floats, Ints, Singles
from . import records

SOURCES_PER_PATCH, MAX_PATCHES = 25, 600
MIN_CONTRAST = 1.6  # mean square over squared mean of the weights of 48 equal areas; below, it does not pay
STRETCH_ROWS = 264  # whole coefficients, of three components or four
BLOCKS_PER_TASK, MOST_TASKS = 50_000, 32  # These share out a product with N_ac.
PARTS, LEAST_STRETCHES = 16, 24  # of the mission, which are summed side by side
RUN_UP_ROWS = 3 * STRETCH_ROWS  # before a part, for the columns that reach into it
DIED_AWAY = 1e-3
# The first of these shares of N_cc that makes E positive is added to it. That covers the columns cut short,
# the frame's freedom and, where the attitude takes up nearly everything, the table's roundings.
RIDGES = (1e-3, 1e-2, 1e-1)


class Sky(NamedTuple):
    partitions: Sequence[Numbered]
    members_of: MembersOf
    n_sources: int


def choose_patches(sky: Sky, executor: Executor) -> Patches | None:
    """Halve the patch whose weight is most spread out, again and again. None where the sky is even."""
    sums = np.zeros((12 << 2 * MAP_LEVEL, 4))
    for pixels, own in executor.map(partial(patches.weight_map, sky.members_of), sky.partitions):
        sums[pixels] += own
    areas = sums[:, 0].reshape(48, -1).sum(axis=1)
    if not np.mean(areas**2) > MIN_CONTRAST * np.mean(areas) ** 2:
        return None

    def entry(pixels: np.ndarray) -> tuple[float, int, np.ndarray, Floats]:
        weight = sums[pixels, 0]
        offsets = sums[pixels, 1:] / weight[:, None] - sums[pixels, 1:].sum(axis=0) / weight.sum()
        spread = weight @ offsets**2
        return -float(spread.sum()), int(pixels[0]), pixels, offsets[:, spread.argmax()]

    heap = [entry(np.flatnonzero(sums[:, 0] > 0))]
    while len(heap) < min(MAX_PATCHES, max(16, sky.n_sources // SOURCES_PER_PATCH)):
        _, _, pixels, offsets = heap[0]
        if offsets.min() >= 0 or offsets.max() < 0:
            break
        heapq.heapreplace(heap, entry(pixels[offsets < 0]))
        heapq.heappush(heap, entry(pixels[offsets >= 0]))
    of_pixel = np.zeros(len(sums), np.int64)
    for number, (_, _, pixels, _) in enumerate(heap):
        of_pixel[pixels] = number
    centres = np.array([sums[pixels, 1:].sum(axis=0) for _, _, pixels, _ in heap])
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    return Patches(of_pixel, np.stack([east(centres), np.cross(centres, east(centres))], axis=1))


def moments_of_pass(sums: pa.Table | None, powers: int) -> tuple[Ints, Singles]:
    """From ``patches.patch_pass``, as ``patches.in_blocks`` takes them."""
    assert sums is not None
    keys, values = records.of_block(sums, ATTITUDE)
    per_item = attitude_records(powers, 5)
    items, place = np.unique(keys // per_item, return_inverse=True)
    moments = np.zeros((len(items), per_item, RECORD), np.float32)
    moments[place, keys % per_item] = values
    return items, moments.reshape(len(items), -1)[:, : 20 * powers].reshape(-1, 5, powers, 4)


def coupling_matrix(blocks: Blocks, n_coefficients: int, n_patches: int) -> sparse.bsr_array:
    """N_ac but for its sign, in blocks of one coefficient and one patch."""
    starts = np.searchsorted(blocks.codes, n_patches * np.arange(n_coefficients + 1))
    shape = (blocks.values.shape[1] * n_coefficients, 5 * n_patches)
    return sparse.bsr_array((blocks.values, blocks.codes % n_patches, starts), shape=shape)


def _taken_up(shared: Shared[tuple[Singles, sparse.bsr_array, Floats]], part: range) -> Singles:
    """Y'Y over some rows: the part of N_cc that the attitude can take up there.

    What is shared is U, N_ac, and the size of each patch's columns.
    """
    factor, coupling, scale = shared.get()
    width, size = factor.shape[1], coupling.blocksize[0]
    total = np.zeros((5 * len(scale), 5 * len(scale)), np.float32)
    active, carried = np.zeros(0, np.int64), np.zeros((width, 0, 5), np.float32)
    for start in range(max(part.start - RUN_UP_ROWS, 0), part.stop, STRETCH_ROWS):
        length = min(STRETCH_ROWS, part.stop - start)
        ends = coupling.indptr[start // size : (start + length) // size + 1]
        own, rows = slice(ends[0], ends[-1]), np.repeat(np.arange(len(ends) - 1), np.diff(ends))
        before, active = active, np.union1d(active, coupling.indices[own])
        block = np.zeros(((length + width) // size, size, len(active), 5), np.float32)
        block[rows, :, np.searchsorted(active, coupling.indices[own])] = coupling.data[own]
        block = block.reshape(length + width, len(active), 5)
        block[:width, np.searchsorted(active, before)] += carried
        columns = block.reshape(length + width, -1)
        substitute(factor[start : start + length], columns)
        if start >= part.start:
            add_patch_products(total, active, columns[:length].T @ columns[:length])
        sizes = np.abs(block[length - width : length]).max(axis=(0, 2), initial=0.0)
        alive = sizes > DIED_AWAY * scale[active]
        active, carried = active[alive], block[length:, alive]
    return total


def _factor_with_ridge(taken_up: Singles, normals: Floats, scale: Floats) -> Singles:
    """Cholesky's factor of E, whose rows and columns are multiplied by ``scale``."""
    index = np.arange(len(taken_up)).reshape(-1, 5)
    for ridge in RIDGES:
        matrix = -taken_up
        matrix[index[:, :, None], index[:, None, :]] += (1 + ridge) * normals
        matrix *= np.outer(scale, scale).astype(np.float32)
        with suppress(np.linalg.LinAlgError):
            return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    raise np.linalg.LinAlgError("no ridge makes the patches' matrix positive")


class CoarseCorrection:
    """In single precision, which halves its memory: it only steers the steps."""

    def __init__(self, band: Floats, coupling: sparse.bsr_array, normals: Floats, executor: Executor) -> None:
        self._scale = 1 / np.sqrt(np.maximum(np.einsum("pii->pi", normals), 1e-30))
        factor = band.copy()
        factorise_banded(factor, 0.0)
        shared = executor.share((factor.astype(np.float32), coupling, np.sqrt(normals[:, 2, 2])))
        rows = STRETCH_ROWS * max(-(-len(band) // (PARTS * STRETCH_ROWS)), LEAST_STRETCHES)
        parts = [range(start, min(start + rows, len(band))) for start in range(0, len(band), rows)]
        taken_up = executor.reduce(partial(_taken_up, shared), parts, partial(reduce, np.add))
        self._starts = coupling.indptr.astype(np.int64)
        self._blocks = coupling.indices.astype(np.uint32), coupling.data.astype(np.float32, copy=False)
        count = min(-(-len(coupling.indices) // BLOCKS_PER_TASK), MOST_TASKS)
        cuts = np.searchsorted(self._starts, np.arange(count) * len(coupling.indices) // max(count, 1))
        self._spans = list(pairwise([*cuts.tolist(), len(self._starts) - 1]))  # of coefficients
        self._each = executor.here
        self._factor = _factor_with_ridge(taken_up, normals, self._scale)

    def solve(self, rhs: Floats, fine: Callable[[Floats], Floats]) -> Floats:
        """``fine`` applies K^-1."""
        update = fine(rhs).reshape(len(self._starts) - 1, -1)

        def gathered(span: tuple[int, int]) -> Floats:
            first, stop = span
            own = update[first:stop].ravel()
            return gather_blocks(self._starts[first : stop + 1], *self._blocks, own, len(self._scale))

        pull = (self._scale * sum(self._each(gathered, self._spans))).ravel().astype(np.float32)
        halfway = blas.strsv(self._factor, pull, lower=1)
        shifts = self._scale * blas.strsv(self._factor, halfway, lower=1, trans=1).reshape(-1, 5)

        def scattered(span: tuple[int, int]) -> Floats:
            return scatter_blocks(self._starts[span[0] : span[1] + 1], *self._blocks, shifts)

        return fine(rhs + np.concatenate(self._each(scattered, self._spans)))


def correction_for(
    band: Floats, sky: Sky, blocks_of: Callable[[Patches], Blocks], executor: Executor
) -> CoarseCorrection | None:
    """None where the sky is even, or too thin for one."""
    if (chosen := choose_patches(sky, executor)) is None:
        return None
    task = partial(patches.patch_normals, sky.members_of, executor.share(chosen))
    normals, blocks = executor.reduce(task, sky.partitions, partial(np.sum, axis=0)), blocks_of(chosen)
    coupling = coupling_matrix(blocks, len(band) // blocks.values.shape[1], len(normals))
    try:
        return CoarseCorrection(band, coupling, normals, executor)
    except np.linalg.LinAlgError:
        return None
