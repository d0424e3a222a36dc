"""The survey's check of itself: fresh orbits of the size of the stated limits get the whole fit."""

import logging
from itertools import cycle, product

import numpy as np
from scipy import stats

from ...engine.executor import Executor
from ...store.state import State
from ...udfs.support.jit import Floats
from ..companions.injection import LEVELS, PERCENTAGES, levels_reached, random_signals
from .recovery import Trial, recovered
from .stars import Host

TRIALS_PER_LIMIT = 150
OFF_BELOW = 5e-4  # The chance of so large a departure from a limit's percentage, if the limit is right.


def check_limits(
    state: State,
    hosts: list[Host],
    periods: Floats,
    eccentricity: float | None,
    sizes_mas: Floats,
    executor: Executor,
) -> None:
    """The sizes are [source, period, level, percentage]. Rough limits have a warning in any case."""
    hosts = [
        host for host in hosts if not host.star.is_rough and np.isfinite(sizes_mas[host.star.number]).all()
    ]
    if not hosts:
        return
    rng = np.random.default_rng(3)
    limits = list(product(range(len(LEVELS)), range(len(PERCENTAGES))))
    trials = []
    for host, (level, percentage) in zip(cycle(hosts), np.repeat(limits, TRIALS_PER_LIMIT, axis=0)):
        period = rng.integers(len(periods))
        (signal,) = random_signals(host.star.cadence.transits, periods[[period]], eccentricity, rng)
        trials.append(Trial.of(host, sizes_mas[host.star.number, period, level, percentage] * signal, rng))
    types = recovered(state, trials, executor)["solution_type"].fill_null("5p").to_numpy()
    found = levels_reached(types).reshape(len(LEVELS), len(limits), -1).sum(axis=-1)
    faults = [
        f"{100 * count / TRIALS_PER_LIMIT:.0f} % at a0_{LEVELS[level]}_{PERCENTAGES[percentage]}"
        for place, (level, percentage) in enumerate(limits)
        for count in [int(found[level, place])]
        if stats.binomtest(count, TRIALS_PER_LIMIT, PERCENTAGES[percentage] / 100).pvalue < OFF_BELOW
    ]
    if faults:
        logging.getLogger("agisdb").warning(
            f"The limits and the map are off: of {TRIALS_PER_LIMIT} orbits injected at each limit, the "
            f"fit found {', '.join(faults)}. The sources may be too unlike for one set of curves, so take "
            "them in parts with --where; or the solve's --weights may cut into orbits."
        )
