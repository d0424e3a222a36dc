"""The angular covariance of parallaxes under the real scanning law, beside EDR3's.

The mission has the span of DR3, `size` times 250,000 stars of G = 17 all over the sky, and a dense patch. Its
only unknowns are the sources and the attitude, and no setting is tuned to the result.
"""

import numpy as np
import pandas as pd
from commands import TODAY, run
from harness import Row

import agisdb

PATCH_DEG, PATCH_SHARE = 3.0, 0.04
BINS_DEG = [0.1, 0.2, 0.5, 1, 2, 4, 8, 16, 32, 64, 100, 112, 140, 180]
SETTINGS = """
mission.ref_epoch = 2016.0
attitude.knot_interval_s = {knots_s}
[simulation]
sky = "stars.parquet"
start_year = 2014.6403
years = 2.7637
"""


def edr3_uas2(separation_deg):
    """Vasiliev & Baumgardt 2021, MNRAS 505, 5978."""
    return 50 / (1 + separation_deg / 0.3) + 70 * np.exp(-separation_deg / 30 - (separation_deg / 50) ** 2)


def stars(count):
    rng, dense = np.random.default_rng(1), round(PATCH_SHARE * count)
    ra = np.append(rng.uniform(0, 360, count), 150 + rng.uniform(-PATCH_DEG, PATCH_DEG, dense))
    dec = np.append(
        np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-PATCH_DEG, PATCH_DEG, dense)
    )
    return pd.DataFrame({"ra": ra, "dec": dec, "phot_g_mean_mag": 17.0})


def binned(mock):
    """The covariance in µas² and its error, in the wider bins."""
    table = agisdb.systematics(mock, magnitudes=[], degree=1).covariance.to_pandas()
    table["weight"] = (1e6 * table.covariance_error_mas2) ** -2
    table["middle"] = (table.separation_min_deg + table.separation_max_deg) / 2
    for span, rows in table.groupby(pd.cut(table.middle, BINS_DEG), observed=True):
        value, model = (
            np.average(v, weights=rows.weight) for v in (1e6 * rows.covariance_mas2, edr3_uas2(rows.middle))
        )
        yield f"{span.left:g} to {span.right:g}°, ± {rows.weight.sum() ** -0.5:.2g}, EDR3 {model:.3g}", value


def measure(folder, size):
    folder = folder.resolve()
    stars(round(250_000 * size)).to_parquet(folder / "stars.parquet")
    (folder / "stars.toml").write_text(SETTINGS.format(knots_s=120 / size))
    options = ("--preset", "gaia", "--config", folder / "stars.toml", "--out", folder / "mock.parquet")
    cost = run(TODAY, "forecast", *options, "--total", "--draw")
    yield Row("The mock catalogue", cost.seconds / 60, "min", "< 15")
    yield Row("Its peak memory", cost.peak_gb, "GB", "< 16")
    mock = pd.read_parquet(folder / "mock.parquet")
    yield Row("Median formal error", 1000 * mock.parallax_error.median(), "µas")
    yield Row("Median total error", 1000 * mock.parallax_error_total.median(), "µas")
    in_patch = ((mock.true_ra - 150).abs() < PATCH_DEG) & (mock.true_dec.abs() < PATCH_DEG)
    for name, rows in (("Sky", mock[~in_patch]), ("Patch", mock[in_patch])):
        for what, value in binned(rows):
            yield Row(f"{name}, {what}", value, "µas²")
