import subprocess
import sys

import pytest

import agisdb


@pytest.mark.slow
def test_the_demo_solves_prints_its_errors_and_writes_the_report(cli, tmp_path):
    result = cli("demo", tmp_path / "demo.agis")
    assert result.status == 0 and "converged" in result.err and "parallax_over_formal" in result.out
    assert (tmp_path / "demo.html").stat().st_size > 100_000
    (scatter,) = (
        agisdb.open(tmp_path / "demo.agis").sql("SELECT rse(normalised_parallax) FROM errors").fetchall()[0]
    )
    assert 0.95 < scatter < 1.2


def test_help_loads_no_heavy_library():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "agisdb", "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == 0 and "solve" in run.stdout and "typer" in loaded
    assert not loaded & {"numpy", "numba", "duckdb", "pyarrow", "pydantic"}
