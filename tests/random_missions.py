"""Missions drawn at random over the presets and the settings that users change, and a judge of their solves.

The judge is the scheme cg, which uses no transit table. To try one seed: python tests/random_missions.py 17
"""

import logging
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import agisdb
from agisdb.simulator.recipe import preset_names

PARAMETERS = ("ra", "dec", "parallax", "pmra", "pmdec")
MAS_PER_UNIT = np.array([3.6e6, 3.6e6, 1, 1, 1])
JUDGE_ITERATIONS = 20
MOST_ITERATIONS = 150


class Mission(NamedTuple):
    preset: str
    config: dict
    solve: dict


class Verdict(NamedTuple):
    stop_reason: str  # or the message with which the mission was refused
    is_robust: bool = False
    passes: int = 0
    moved: float = 0.0  # The median by which the judge moves the worst of the five parameters, in its errors.
    rise: float = 0.0  # The largest relative rise of the objective from one iteration to the next.

    @property
    def is_refused(self):
        return "the attitude is undetermined" in self.stop_reason

    @property
    def is_right(self):
        is_close = self.moved < (0.1 if self.is_robust else 0.001)
        return self.stop_reason == "converged" and is_close and self.rise < 1e-7

    @property
    def is_quick(self):
        return self.is_right and self.passes <= (20 if self.is_robust else 12)


class Dice:
    def __init__(self, seed):
        self._rng = np.random.default_rng([22, seed])

    def pick(self, *options):
        return options[self._rng.integers(len(options))]

    def between(self, low, high):
        """Evenly in the logarithm."""
        return float(f"{np.exp(self._rng.uniform(np.log(low), np.log(high))):.3g}")

    def some(self, chance, **settings):
        return {name: value for name, value in settings.items() if self._rng.random() < chance}


def draw(seed):
    dice, presets = Dice(seed), preset_names()
    preset = presets[seed % len(presets)]
    years = dice.between(1.2, 3.5)
    simulation = {"seed": seed, "sources": round(dice.between(300, 800)), "years": years}
    simulation |= _disturbances(dice, 365 * years)
    config = {"simulation": simulation, "attitude": dice.some(0.15, order=dice.pick(4, 5, 6))}
    weights = dice.pick("formal", "formal", "decay", "decay", "huber")
    if preset == "gaia":  # It is never scaled, so these few sources cannot give an attitude.
        simulation["gates"] = {"enabled": False}
        config["calibration"] = [{"preset": "chromaticity", "cells": ["fov"]}]
        return Mission(preset, config, {"blocks": dice.pick("S", "SG", "SCG"), "weights": weights})
    if preset != "hipparcos":
        simulation |= dice.some(0.15, af_strips=dice.pick(3, 5), gates={"enabled": True}, sky="galaxy")
    config["attitude"] |= dice.some(0.15, initial_error_mas=dice.between(1, 1000))
    config["attitude"] |= dice.some(0.25, knot_interval_s=dice.between(25_000, 60_000))
    if effects := _calibration(dice):
        config["calibration"] = effects
        simulation |= dice.some(0.5, calibration_rms_mas=dice.between(0.05, 2))
    return Mission(preset, config, {"blocks": dice.pick("SAC", "SAC", "SACG"), "weights": weights})


def _disturbances(dice, days):
    def stretch():
        return {"day": dice.between(5, 0.8 * days), "length_days": dice.between(1, 60)}

    common = dice.some(
        0.4,
        dead_time=dice.between(0.02, 0.35),
        outliers={"fraction": dice.between(0.002, 0.05), "sigmas": dice.between(8, 100)},
    )
    return common | dice.some(
        0.15,
        gap=[stretch(), stretch()],
        dead_stretch_days=dice.between(0.2, 10),
        lost_transits=dice.between(0.02, 0.3),
        excess_noise={"fraction": dice.between(0.01, 0.2), "mas": dice.between(0.2, 3)},
        binaries={"fraction": dice.between(0.01, 0.2)},
        jitter=[stretch() | {"al_mas": dice.between(0.2, 2)}],
        attitude_noise={"rms_mas": dice.between(0.02, 0.3), "correlation_time_s": dice.between(3e3, 1e5)},
        hit=[{"count": dice.pick(1, 5, 20), "rate_mas_s": dice.between(1e-4, 1e-3)}],
        clank=[{"count": dice.pick(1, 5, 20), "angle_mas": dice.between(0.5, 5)}],
        source_error_mas=dice.between(1, 500),
    )


def _calibration(dice):
    effects = dice.some(0.35, large_scale_al={"interval_days": dice.pick(30, 90, 180, 400)})
    effects |= dice.some(0.15, large_scale_ac={}, chromaticity={}, cti={})
    return [{"preset": name, **settings} for name, settings in effects.items()]


def astrometry(database):
    """[source, parameter] in mas, and the errors likewise."""
    errors = [f"{name}_error" for name in PARAMETERS]
    table = database.sql("SELECT * FROM catalogue WHERE parallax_error > 0 ORDER BY source_id").df()
    values = table[list(PARAMETERS)].to_numpy() * MAS_PER_UNIT
    return values, table[errors].to_numpy(), np.cos(np.radians(table["dec"].to_numpy()))


def judged(database, **solve):
    """Solve with the default scheme, and see what cg then finds left to do."""
    solve = {"progress": False, **solve}
    try:
        last = database.solve(iterations=MOST_ITERATIONS, **solve)
    except agisdb.AgisError as error:
        return Verdict(str(error))
    log = database.sql("SELECT passes, objective, weights_frozen FROM iterations").df()
    objectives = log["objective"][log["weights_frozen"]].to_numpy()
    rise = np.max(np.diff(objectives) / objectives[1:], initial=0.0)
    values, errors, cos_dec = astrometry(database)
    database.solve(scheme="cg", iterations=JUDGE_ITERATIONS, tolerance_mas=1e-7, **solve)
    change = astrometry(database)[0] - values
    change[:, 0] *= cos_dec
    moved = np.median(np.abs(change) / errors, axis=0).max()
    return Verdict(last.stop_reason, last.weights != "formal", int(log["passes"].sum()), moved, rise)


def try_seed(seed, threads=1):
    mission = draw(seed)
    with tempfile.TemporaryDirectory(prefix="agisdb-") as folder:
        path = Path(folder) / "random.agis"
        database = agisdb.simulate(
            path, mission.preset, config=mission.config, progress=False, threads=threads
        )
        return judged(database, threads=threads, **mission.solve)


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    for number in map(int, sys.argv[1:]):
        print(draw(number), try_seed(number), sep="\n")
