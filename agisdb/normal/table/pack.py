"""A transit table from observation equations that no pass has made, by the same stages as a pass's."""

import numpy as np

from ...udfs.support.jit import Floats, Ints, Singles
from ...udfs.transits.layout import NO_PLAN, Equations, Table, new_draft, written
from ...udfs.transits.write import add_sources

THREE_ANGLES = NO_PLAN._replace(components=3)


def packed(
    equations: Equations, counts: Ints, information: Floats, powers: int, terms: tuple[Ints, Singles]
) -> Table:
    """A table with one row for each equation, for an attitude of three angles.

    ``counts`` is [source, along or across], and ``information`` the priors' normal matrices. ``terms`` are
    the table's cells and basis functions.
    """
    size = len(equations.design)
    totals = counts.sum(axis=1)
    most = int(totals.max(initial=0))
    draft = new_draft(THREE_ANGLES, size, powers, np.ones(len(counts)), len(equations.weight), most)
    draft.table.n_along[:] = counts[:, 0]
    draft.table.n_rows[:] = totals
    scratch = Equations(
        weight=np.zeros(most),
        interval=np.zeros(most, np.int64),
        x=np.zeros(most),
        gradient=np.zeros((4, most)),
        summand=np.zeros((4, most)),
        design=np.zeros((size, most)),
        information=np.zeros((size, size)),
    )
    given = Equations(
        *(np.ascontiguousarray(each, own.dtype) for each, own in zip(equations, scratch, strict=True))
    )
    add_sources(given, np.ascontiguousarray(information), np.zeros(size), scratch, draft)
    return written(draft, powers)._replace(cell=terms[0], basis=terms[1])
