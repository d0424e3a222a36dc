"""A prior's part in a fit that keeps no database."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow.compute as pc

from ..config import Mission
from ..models.units import SECOND_NS
from ..priors.catalogue import Prior, Tally, tally
from .archive.schema import EpochGroup
from .importing import DR4_REF_EPOCH


def if_matched(prior: Prior, read: Callable[[], Iterable[EpochGroup]]) -> Iterator[EpochGroup]:
    """All groups, once one has a source of the prior. Unless that is the first, they are read anew."""
    groups, n_passed = iter(read()), 0
    for group in groups:
        if np.any(prior.places_of(group.sources) >= 0):
            if not n_passed:
                yield group
            yield from read() if n_passed else groups
            return
        n_passed += len(group.sources)
    prior.refuse_if_unmatched(Tally(sources=n_passed))


def tally_of(prior: Prior, group: EpochGroup) -> Tally:
    first_ns, last_ns = pc.min_max(group.observations["obs_time_tcb"]).as_py().values()
    span = Mission(start_tcb_ns=first_ns, end_tcb_ns=last_ns + SECOND_NS, ref_epoch=DR4_REF_EPOCH)
    return tally(prior.of(group.sources, DR4_REF_EPOCH), group.sources, span)
