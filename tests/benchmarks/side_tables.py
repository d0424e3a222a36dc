"""Reading the radial velocities of 10,000 sources, one file each: a zip of VOTables, and a folder of CSV."""

import io
import os
import subprocess
import sys
import zipfile

import numpy as np
from astropy.table import Table
from epoch_cases import FIRST_ID
from harness import Row

READ = """
import sys
from agisdb.refit.orbits.velocity_table import read_epoch_rv
print(len(read_epoch_rv(sys.argv[1]).table))
"""
EACH = 30


def _text(table, **how):
    table.write(buffer := io.BytesIO() if how["format"] == "votable" else io.StringIO(), **how)
    return buffer.getvalue().decode() if how["format"] == "votable" else buffer.getvalue()


def measure(folder, size):
    count, rng = max(10, round(10_000 * size)), np.random.default_rng(0)
    days, speeds = np.sort(rng.uniform(1700, 3600, EACH)), rng.normal(size=EACH)
    names = ["source_id", "obs_time_rv", "radial_velocity", "radial_velocity_error", "rv_validity_flag"]
    archive = Table([[FIRST_ID] * EACH, days, speeds, np.ones(EACH), [True] * EACH], names=names)
    votable = _text(archive, format="votable")
    csv = _text(Table([days + 2455197.5, speeds, np.ones(EACH)], names=["bjd", "rv", "e_rv"]), format="csv")
    (loose := folder / "velocities").mkdir(exist_ok=True)
    with zipfile.ZipFile(packed := folder / "velocities.zip", "w", zipfile.ZIP_DEFLATED) as bundle:
        for source_id in range(FIRST_ID, FIRST_ID + 128 * count, 128):
            name = f"EPOCH_PARAMETERS_RVS_SINGLE-Gaia DR4 {source_id}.xml"
            bundle.writestr(name, votable.replace(str(FIRST_ID), str(source_id)))
            (loose / f"{source_id}.csv").write_text(csv)
    for what, path in (("A zip of VOTables", packed), ("A folder of CSV", loose)):
        process = subprocess.Popen([sys.executable, "-c", READ, path], stdout=subprocess.PIPE)
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0 and int(process.stdout.read()) == count * EACH
        yield Row(f"{what}, {count:,} files", usage.ru_utime + usage.ru_stime, "CPU s", "<= 60")
        yield Row(f"{what}: memory", usage.ru_maxrss * 1024 / 1e9, "GB", "<= 2")
