"""The few hundred stars of a survey, drawn at random, into which orbits are really injected."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...engine.executor import Executor
from ...query.session import Session
from ...store.state import Partition
from ...udfs.support.jit import Floats
from .sample import Sample
from .stars import Host, PartitionStars, Star

MOST_STARS = 300


class Panel(NamedTuple):
    """Each list is in random order."""

    regular: list[Star]  # The curves are fitted to these,
    rough: list[Star]  # and those for few transits to these.
    hosts: list[Host]  # These are drawn apart from both, for whole fits. Stars of the map come first.


def _first(stars: list[Star], lots: Floats) -> list[Star]:
    return sorted(stars, key=lambda star: lots[star.number])[:MOST_STARS]


def _of_partition(session: Session, sample: Sample, lots: Floats, partition: Partition) -> Panel:
    read = PartitionStars(session, sample, partition)
    return Panel(
        _first([star for star in read.stars if not star.is_rough], lots[0]),
        _first([star for star in read.stars if star.is_rough], lots[0]),
        [read.host(star) for star in _first(read.stars, lots[1])],
    )


def draw_panel(session: Session, sample: Sample, executor: Executor) -> Panel:
    """Each source draws two lots, and the lowest are taken, so that the partitions' order plays no part."""
    lots = np.random.default_rng(0).random((2, len(sample.source_ids)))
    lots[1] += ~sample.is_mapped
    panel = Panel([], [], [])
    for more in executor.map(partial(_of_partition, session, sample, lots), iter(session.state.partitions)):
        panel = Panel(
            _first(panel.regular + more.regular, lots[0]),
            _first(panel.rough + more.rough, lots[0]),
            sorted(panel.hosts + more.hosts, key=lambda host: lots[1, host.star.number])[:MOST_STARS],
        )
    return panel
