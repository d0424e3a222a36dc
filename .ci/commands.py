"""Runs the main commands of the installed agisdb on a tiny mission. Arguments go to its last `solve`."""

import io
import shlex
import sys
import tempfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
from astropy.table import Table, join

import agisdb
from agisdb.commands import main
from agisdb.query import recipes

SETTINGS = """
[simulation]
years = 1.5
af_strips = 2

[[calibration]]
name = "colour"
cells = ["fov", "phot_g_mean_mag > 15"]
basis = ["nu_eff - 1.43"]
"""
COMMANDS = """
--version
--help
solve --help
simulate a.agis --config settings.toml --sources 400
solve a.agis --threads 1
status a.agis
tag a.agis solved
sql a.agis --list
sql a.agis "SELECT healpix(ra, dec, 0), rse(parallax) FROM catalogue GROUP BY ALL"
export a.agis catalogue.fits
export a.agis catalogue.ecsv --epoch 2000
export a.agis catalogue.vot
export a.agis epochs.parquet --as epochs
export a.agis folder --as mission
fit epochs.parquet --out refit.fits --threads 1
events a.agis --threads 1
rotate a.agis --threads 1
covariance a.agis --probes 2 --threads 1
report a.agis report.html
select a.agis --target 300 --threads 1
rollback a.agis solved
check a.agis
predict 42 -31 --start 2016 --end 2016.5
import b.agis folder
solve b.agis --iterations 2 --threads 1
"""


def run(command: str) -> None:
    output = io.StringIO()
    try:
        with redirect_stdout(output), redirect_stderr(output):
            main(shlex.split(command))
    except BaseException as error:
        if not isinstance(error, SystemExit) or error.code:
            print(f"agisdb {command} failed:\n{output.getvalue()}", file=sys.stderr)
            raise


def check_results() -> None:
    database = agisdb.open("a.agis")
    for name in recipes.names():
        assert database.recipe(name).fetchall(), name
    both = join(
        Table.read("catalogue.fits"), Table.read("refit.fits"), "source_id", metadata_conflicts="silent"
    )
    apart = np.median(np.abs((both["parallax_1"] - both["parallax_2"]) / both["parallax_error_1"]))
    ((off,),) = database.sql("SELECT rse(normalised_parallax) FROM errors").fetchall()
    print(f"Parallaxes, in formal errors: {off:.2f} from the truth, {apart:.2g} from their refit")
    assert len(both) == 400 and 0.8 < off < 2 and apart < 0.1


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("settings.toml").write_text(SETTINGS, encoding="utf-8")
        for line in f"{COMMANDS.strip()} {shlex.join(sys.argv[1:])}".splitlines():
            run(line)
        check_results()
