"""A partition's table of orbits, whichever format it was stored in."""

import pyarrow as pa

from ...store.state import Partition


def orbits_of(partition: Partition) -> pa.Table:
    from ...orbits.columns import completed  # It takes long to import, and most databases have no orbits.

    return completed(partition.table("orbits"))
