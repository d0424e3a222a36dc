"""`forecast --total` at `size` times a million sources, with a basic angle that follows the Sun."""

import numpy as np
import pyarrow.parquet as pq
from commands import TODAY, run
from harness import Row

SETTINGS = """
[instrument]
basic_angle_deg = {basic_deg}

[attitude]
{attitude}

[simulation]
{simulation}
scan = {{ solar_aspect_deg = {aspect_deg} }}

[[simulation.inject]]
name = "wave"
basis = "fov * cos(spin_phase_rad) / 2"
value = 1.0
"""


def zero_point(folder, sources, aspect_deg, basic_deg, simulation="", attitude=""):
    settings, out = folder.resolve() / "wave.toml", folder.resolve() / "wave.parquet"
    settings.write_text(SETTINGS.format(**locals()))
    cost = run(TODAY, "forecast", "--config", settings, "--sources", sources, "--total", "--out", out)
    found = np.nanmean(pq.read_table(out)["parallax_bias"].to_numpy())
    expected = 1 / (2 * 1.01 * np.sin(np.radians(aspect_deg)) * np.sin(np.radians(basic_deg / 2)))
    what = f"Zero point at ξ = {aspect_deg}°, Γ = {basic_deg}°, over the formula's"
    return Row(what, found / expected, "", "1 ± 0.01"), cost


def measure(folder, size):
    for angles in ((55, 58), (35, 135)):
        yield zero_point(folder, 10_000, *angles, "years = 2\nscale = 1.0", "knot_interval_s = 1500")[0]
    sources = max(2500, round(size * 1e6))
    row, cost = zero_point(folder, sources, 45, 106.5)
    yield row
    yield Row(f"{sources:,} sources", cost.seconds, "s")
    yield Row("Their memory", cost.peak_gb, "GB", "< 16")
