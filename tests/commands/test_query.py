import io
import json
import os
import pty
import subprocess
import sys

import pytest

COMMAND = [sys.executable, "-c", "from agisdb.commands import main; main()"]
STATE = """SELECT (SELECT count(*) FROM iterations), (SELECT fsum(parallax) FROM catalogue),
                  (SELECT fsum(value) FROM calibration), fsum(abs(residual_al))
           FROM residuals"""


def piped(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


def test_formats_keep_every_digit(cli, solved_demo, tmp_path):
    query = "SELECT source_id, ra FROM catalogue ORDER BY source_id DESC LIMIT 1"
    ((source_id, ra),) = solved_demo.sql(query).fetchall()
    text = cli("sql", solved_demo.path, query, "--format", "csv").out
    assert text.splitlines() == ["source_id,ra", f"{source_id},{ra!r}"]
    assert json.loads(cli("sql", solved_demo.path, query, "--format", "json").out)[0]["ra"] == ra
    assert str(source_id) in cli("sql", solved_demo.path, query).out
    for options in (["--out", tmp_path / "a.csv"], ["--out", tmp_path / "a.txt", "--format", "csv"]):
        assert cli("sql", solved_demo.path, query, *options).status == 0
        assert options[1].read_text().splitlines() == text.splitlines()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["SELECT paralax FROM catalogue"], "did you mean parallax?"),
        (["SELECT if(range < 2000000, '1', 'x')::INT FROM range(2000001)", "--out", "a.parquet"], "convert"),
        (["COPY catalogue TO 'a.csv'"], "only a query"),
        (["catalogue", "--format", "yaml"], "unknown format"),
        (["catalogue", "--format", "csv", "--out", "a.fits"], "does not go with"),
    ],
)
def test_mistakes_exit_with_2(cli, solved_demo, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    result = cli("sql", solved_demo.path, *arguments)
    assert result.status == 2 and message in result.err and not list(tmp_path.iterdir())


def test_out_cannot_replace_a_file_of_the_database(cli, solved_demo):
    result = cli(
        "sql", solved_demo.path, "SELECT 1", "--format", "csv", "--out", solved_demo.path / "state.duckdb"
    )
    assert result.status == 2 and "inside the database" in result.err


def test_recipes_status_and_export(cli, solved_demo, tmp_path):
    assert all(word in cli("sql", "--list").out for word in ("residuals_by_ccd", "catalogue", "rse(x)"))
    assert cli("sql", solved_demo.path, "worst_sources", "--format", "csv").out.count("\n") == 21
    assert "converged" in cli("status", solved_demo.path).out
    facts = json.loads(cli("status", solved_demo.path, "--format", "json").out)
    assert cli("export", solved_demo.path, tmp_path / "i.csv", "--table", "iterations").status == 0
    assert len((tmp_path / "i.csv").read_text().splitlines()) == facts["iteration"] + 1


def test_a_script_from_a_pipe(cli, solved_demo, monkeypatch):
    script = "\ufeff-- it's; first\r\n.format csv\r\nSELECT 'a;b'\r\n AS x; SELECT 2 AS y;\r\n"
    script += ".columns lines\r\nSELECT 3 AS z"
    piped(monkeypatch, script.encode())
    lines = cli("sql", solved_demo.path).out.splitlines()
    assert lines[:5] == ["x", '"a;b"', "y", "2", "column_name,type,unit,description"] and lines[-2:] == [
        "z",
        "3",
    ]
    piped(monkeypatch, b"SELECT nothing; SELECT 77;")
    result = cli("sql", solved_demo.path)
    assert result.status == 2 and "77" not in result.out


@pytest.mark.slow
def test_the_prompt_lists_goes_on_after_a_mistake_and_keeps_its_history(solved_demo, tmp_path):
    ours, theirs = pty.openpty()
    environment = os.environ | {"XDG_STATE_HOME": str(tmp_path)}
    process = subprocess.Popen(
        [*COMMAND, "sql", solved_demo.path], stdin=theirs, stdout=theirs, stderr=theirs, env=environment
    )
    os.close(theirs)
    screen = b""
    for count, line in enumerate([b"FROM catalog;", b"SELECT 6 * 70707;", b".quit"], 1):
        while screen.count(b"agisdb> ") < count:
            screen += os.read(ours, 65536)
        os.write(ours, line + b"\n")
    assert process.wait(60) == 0
    os.close(ours)
    assert all(text in screen for text in (b"residuals_by_ccd", b"did you mean catalogue", b"424242"))
    assert "70707" in (tmp_path / "agisdb" / "history").read_text()


@pytest.mark.slow
def test_another_process_sees_one_iteration_during_a_solve(tiny):
    database = tiny(threads=1)
    program = (
        "import agisdb, sys, select\n"
        "database = agisdb.open(sys.argv[1])\n"
        "while not select.select([sys.stdin], [], [], 0)[0]:\n"
        "    print(*database.sql(sys.argv[2]).fetchall()[0], flush=True)\n"
    )
    committed, seen = {0: database.sql(STATE).fetchall()[0]}, []
    arguments = [sys.executable, "-c", program, database.path, STATE]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as reader:

        def record(done):
            committed[done.iteration] = database.sql(STATE).fetchall()[0]
            while not seen or seen[-1][0] < done.iteration:
                seen.append([float(word) for word in reader.stdout.readline().split()])

        database.solve(iterations=4, callback=record, threads=1)
        reader.stdin.close()
        reader.stdout.read()
    assert reader.returncode == 0 and {row[0] for row in seen} >= {1, 2, 3, 4}
    for row in seen:
        assert row == pytest.approx(committed[row[0]], rel=1e-10)
