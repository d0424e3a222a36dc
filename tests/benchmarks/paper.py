"""The demonstration of Lindegren et al. 2012 at `size` times its 2,256,222 sources, to convergence.

Like the paper's, it has no downweighting or excess noise. Size 1 takes 60 GB of disk.
"""

import numpy as np
import uncertainties
from commands import TODAY, run
from harness import Row

import agisdb

SOURCES, MEMORY = 2_256_222, "18GB"
NAMES = uncertainties.NAMES
# The paper's table of robust scatter, in µas and µas/yr, by the magnitude bins of `uncertainties.EDGES`.
PUBLISHED = [
    (6.6, 5.7, 7.5, 4.5, 4.0),
    (12.4, 10.6, 14.9, 8.7, 7.5),
    (20.2, 17.3, 24.9, 14.3, 12.3),
    (30.8, 26.7, 38.4, 21.8, 19.0),
    (49.4, 42.8, 61.8, 34.8, 30.4),
    (83.3, 70.7, 104.1, 58.9, 50.8),
    (167.9, 140.0, 207.6, 118.5, 100.2),
]
BASIC_ANGLE = """
    SELECT value - truth AS difference, error FROM basic_angle JOIN (
        SELECT "interval", 2 * avg(fov * value) AS truth FROM true_calibration GROUP BY ALL
    ) USING ("interval")"""


def by_magnitude(database):
    columns = database.sql("FROM errors WHERE status = 'ok'").fetchnumpy()
    bins = np.digitize(columns["phot_g_mean_mag"], uncertainties.EDGES[1:-1])
    for index in np.unique(bins):
        label = f"G {uncertainties.EDGES[index]} to {uncertainties.EDGES[index + 1]}"
        for name, published in zip(NAMES, PUBLISHED[index], strict=True):
            error, ratio = (
                uncertainties.rse(columns[f"{kind}_{name}"][bins == index])
                for kind in ("delta", "normalised")
            )
            yield Row(
                f"{label}: RSE of {name}, {ratio:.3f} formal errors",
                1000 * error,
                "µas",
                f"paper: {published}",
            )


def measure(folder, size):
    path, rows = folder.resolve() / "demonstration.agis", []
    if not path.exists():
        sources = max(2500, round(size * SOURCES))
        simulating = run(
            TODAY, "simulate", path, "--preset", "paper", "--sources", sources, "--memory", MEMORY
        )
        rows.append(Row(f"Simulating, in {simulating.peak_gb:.1f} GB", simulating.seconds, "s"))
    database = agisdb.open(path)

    def one(query):
        return database.sql(query).fetchall()[0]

    if not one("SELECT count(*) FROM iterations WHERE stop_reason = 'converged'")[0]:
        solving = run(TODAY, "solve", path, "--blocks", "SACG", "--weights", "formal", "--memory", MEMORY)
        rows += [
            Row("The command solve", solving.seconds, "s", "< 2700"),
            Row("Its memory", solving.peak_gb, "GB", "< 20"),
        ]
    rows += by_magnitude(database)
    passes, seconds = one("SELECT sum(passes), sum(seconds) FROM iterations")
    gamma, gamma_error = one("SELECT value, error FROM global_parameters")
    wave_rms, wave_ratio = one(
        f"SELECT sqrt(avg(difference ^ 2)), sqrt(avg((difference / error) ^ 2)) FROM ({BASIC_ANGLE})"
    )
    x, y, z = one("SELECT rse(delta_x), rse(delta_y), rse(delta_z) FROM attitude")
    return [
        *rows,
        Row("To parallax updates under 0.001 µas", passes, "passes", "<= 8"),
        Row("The whole solve", seconds, "s"),
        Row(f"gamma - 1, with the formal uncertainty {gamma_error:.2g}", gamma, ""),
        Row(f"Error of the basic angle, {wave_ratio:.2f} formal errors", 1000 * wave_rms, "µas"),
        Row(
            f"Attitude errors ({1000 * x:.0f}, {1000 * y:.0f}, {1000 * z:.1f} µas): y over x",
            y / x,
            "",
            "1.34",
        ),
    ]
