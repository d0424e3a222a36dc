import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from mission_folders import catalogue, largest_difference_mas, simulated_tables, tiny_tables, write_folder

import agisdb
from agisdb.ingest import mission_folder, mission_runs, mission_sources, mission_tables, partitions
from agisdb.models.attitude.quaternions import turn_between
from agisdb.solver.stored_attitude import attitude_of
from agisdb.store.state import read_state

TABLES = ("sources", "observations", "ccds", "attitude", "ephemeris", "reference")


def imported(folder, iterations=2, **options):
    database = agisdb.import_files(folder.with_suffix(".agis"), folder, threads=1)
    database.solve(iterations=iterations, threads=1, **options)
    return database


def with_value(name, column, row, value):
    table = tiny_tables()[name]
    values = table[column].to_pylist()
    values[row] = value
    return {name: table.set_column(table.column_names.index(column), column, pa.array(values))}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return catalogue(imported(write_folder(tmp_path_factory.mktemp("plain") / "mission")))


def assert_refused(cli, folder, *words):
    result = cli("import", folder.parent / "new.agis", folder, "--threads", 1)
    assert result.status == 2 and result.err.count("\n") == 1, result.err
    assert all(word in result.err for word in words), result.err
    assert [path.name for path in folder.parent.iterdir()] == [folder.name]


@pytest.mark.parametrize("name", ["mission", *TABLES[:-1]])
def test_a_missing_file_is_named(cli, tmp_path, name):
    assert_refused(cli, write_folder(tmp_path / "m", **{name: None}), name)


@pytest.mark.parametrize(
    ("name", "column"),
    [("sources", "dec"), ("observations", "mu"), ("ccds", "gate"), ("attitude", "qw"), ("ephemeris", "vz")],
)
def test_a_missing_column_is_named(cli, tmp_path, name, column):
    folder = write_folder(tmp_path / "m", **{name: tiny_tables()[name].drop_columns(column)})
    assert_refused(cli, folder, f"{name}.parquet", f"missing column {column}")


@pytest.mark.parametrize(
    ("name", "column", "value", "words"),
    [
        ("observations", "sigma_al", 0.0, "must be positive"),
        ("observations", "sigma_ac", -1.0, "must be positive"),
        ("observations", "sigma_al", np.inf, "is outside"),
        ("observations", "source_id", 17, "not in the table sources"),
        ("observations", "source_id", None, "empty"),
        ("observations", "strip", "BP", "does not list"),
        ("observations", "gate", 3, "does not list"),
        ("observations", "ccd_row", 300, "300"),
        ("observations", "fov", 0, "preceding"),
        ("observations", "mu", np.nan, "empty"),
        ("observations", "mu", 1e7, "off the CCD"),
        ("observations", "obs_time_tcb", 5, "outside the span of the attitude"),
        ("sources", "dec", 91.0, "outside"),
        ("sources", "parallax", np.inf, "not finite"),
        ("attitude", "qx", 3.0, "length"),
        ("ephemeris", "x", 1.5e8, "au"),
    ],
)
def test_a_bad_value_is_named_with_its_row(cli, tmp_path, name, column, value, words):
    folder = write_folder(tmp_path / "m", **with_value(name, column, 41, value))
    assert_refused(cli, folder, f"{name}.parquet", "row 42", words)


@pytest.mark.parametrize("name", ["attitude", "ephemeris"])
@pytest.mark.parametrize(("lost", "words"), [((0.5, 1.0), "outside the span"), ((0.4, 0.6), "in a gap")])
def test_observations_need_an_attitude_and_an_ephemeris(cli, tmp_path, name, lost, words):
    table = tiny_tables()[name]
    place = np.arange(table.num_rows) / table.num_rows
    folder = write_folder(tmp_path / "m", **{name: table.filter((place < lost[0]) | (place > lost[1]))})
    assert_refused(cli, folder, "observations.parquet", f"{words} of the {name}")


def test_empty_and_doubled_tables(cli, tmp_path_factory):
    tables = tiny_tables()
    for changes, words in (
        ({"observations": tables["observations"].slice(0, 0)}, "no rows"),
        ({"sources": pa.concat_tables([tables["sources"]] * 2)}, "listed twice"),
    ):
        assert_refused(cli, write_folder(tmp_path_factory.mktemp("case") / "m", **changes), words)


@pytest.mark.parametrize(
    ("module", "name"), [(partitions, "MAX_OBSERVATIONS_PER_SOURCE"), (mission_tables, "MAX_CCD_ROWS")]
)
def test_limits(cli, tmp_path, monkeypatch, module, name):
    monkeypatch.setattr(module, name, 50)
    assert_refused(cli, write_folder(tmp_path / "m"), "the limit is 50")


def test_any_row_order_and_any_runs_give_the_same_bits(tmp_path, plain, monkeypatch):
    rng, tables, whole = np.random.default_rng(5), tiny_tables(), mission_folder.stream_table

    def in_pieces(*arguments):
        for table in whole(*arguments):
            step = min(5000, table.num_rows // 7)
            yield from (table.slice(at, step) for at in range(0, table.num_rows, step))

    monkeypatch.setattr(mission_folder, "stream_table", in_pieces)
    monkeypatch.setattr(mission_sources, "stream_table", in_pieces)
    monkeypatch.setattr(mission_sources, "RUN_BYTES", 10_000)
    monkeypatch.setattr(mission_runs, "RUN_BYTES", 300_000)
    shuffled = {name: tables[name].take(rng.permutation(tables[name].num_rows)) for name in TABLES}
    assert catalogue(imported(write_folder(tmp_path / "m", **shuffled))).equals(plain)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".csv", ".ecsv", ".fits", ".xml"])
def test_every_format_gives_the_same_bits(tmp_path, plain, suffix):
    assert catalogue(imported(write_folder(tmp_path / "m", suffix=suffix))).equals(plain)


@pytest.mark.slow
def test_further_columns_keep_their_unit_and_description(tmp_path):
    sources, notes = tiny_tables()["sources"], {"unit": "K", "description": "How hot it is"}
    sources = sources.append_column(pa.field("teff", pa.float64(), metadata=notes), sources["ra"])
    database = agisdb.import_files(tmp_path / "a.agis", write_folder(tmp_path / "m", sources=sources))
    database.export(tmp_path / "again", layout="mission")
    found = agisdb.import_files(tmp_path / "b.agis", tmp_path / "again").table("sources")["teff"]
    assert (found.unit, found.description) == ("K", "How hot it is")


@pytest.mark.slow
def test_further_columns_are_kept_whatever_their_names(tmp_path, plain):
    rows, sources = tiny_tables()["observations"], tiny_tables()["sources"]
    number = pa.array(np.arange(rows.num_rows))
    further = dict.fromkeys(("Line", "row", 'it\'s "odd"', "centroid_pos_al", "x", "rowid"), number)
    further |= {"wait": number.cast(pa.duration("ms")), "half": np.full(rows.num_rows, 0.5, np.float16)}
    further |= {"kind": rows["strip"].dictionary_encode(), "nothing": pa.nulls(rows.num_rows)}
    rows = pa.table(dict(zip(rows.column_names, rows.columns, strict=True)) | further)
    sources = sources.append_column("n_obs", pa.repeat("many", sources.num_rows))
    database = imported(write_folder(tmp_path / "m", observations=rows, sources=sources))
    assert catalogue(database).equals(plain)
    query = """SELECT mu, Line_given, row_given, centroid_pos_al, kind = strip, nothing
        FROM observations WHERE x = 77"""
    assert database.sql(query).fetchall() == [(rows["mu"][77].as_py(), 77, 77, 77, True, None)]
    query = f"SELECT rowid, wait, half FROM residuals WHERE source_id = {rows['source_id'][77]} AND x = 77"
    assert database.sql(query).fetchall() == [(77, 0.077, 0.5)]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
def test_no_across_scan_measurements_at_all(tmp_path, suffix):
    rows = tiny_tables()["observations"]
    rows = rows.drop_columns("sigma_ac").append_column("sigma_ac", pa.nulls(rows.num_rows))
    database = imported(write_folder(tmp_path / "m", suffix=suffix, observations=rows), blocks="S")
    assert database.sql("SELECT count(sigma_ac), count(*) FROM observations").fetchall() == [
        (0, rows.num_rows)
    ]
    assert pc.all(pc.is_finite(catalogue(database)["parallax"])).as_py()


@pytest.mark.slow
def test_sources_with_no_observations_are_listed_unsolved(tmp_path):
    """Simple iterations, unlike the steps on a transit table, do not depend on the partitions."""
    plain = catalogue(imported(write_folder(tmp_path / "plain"), scheme="si"))
    count = 5000  # enough to fill partitions of their own
    unseen = {"source_id": np.arange(1, count + 1), "ra": np.full(count, 10.0), "dec": np.full(count, 5.0)}
    sources = pa.concat_tables([tiny_tables()["sources"], pa.table(unseen)], promote_options="permissive")
    database = imported(write_folder(tmp_path / "m", sources=sources), scheme="si")
    found = catalogue(database)
    assert "ok" not in found["status"][:count].to_pylist()
    assert largest_difference_mas(found.slice(count), plain) < 1e-5
    assert database.sql("SELECT count(*) FROM residuals").fetchall()[0][0] == len(
        tiny_tables()["observations"]
    )


@pytest.mark.slow
def test_a_folder_imported_twice_counts_once(cli, tmp_path):
    folder = write_folder(tmp_path / "m")
    database = imported(folder)
    before, attitude = catalogue(database), database.sql("FROM attitude").fetchall()
    result = cli("import", database.path, folder, "--threads", 1)
    count = tiny_tables()["observations"].num_rows
    assert result.status == 0 and f"{count:,} observations repeat" in result.err
    assert database.sql("SELECT count(*) FROM observations").fetchall() == [(count,)]
    assert [row[:5] for row in database.sql("FROM attitude").fetchall()] == [row[:5] for row in attitude]
    assert catalogue(database)["ra"].equals(before["ra"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lost", "reference"), [((0.4, 0.6), "series"), ((0.7, 1.1), "series"), ((0.4, 0.6), "none")]
)
def test_a_second_folder_fills_a_gap_and_adds_sources(tmp_path, lost, reference):
    """Each folder has an attitude and an ephemeris for its own times alone."""
    tables = simulated_tables(config={"simulation": {"noise": 0}, "calibration": []})
    tables["mission"]["attitude"] |= {"reference": reference, "order": 4 if reference == "series" else 6}
    alone = {"blocks": "S", "weights": "formal"}  # so that the result does not depend on the way there
    tables["reference"] = None  # an alignment would turn the two attitudes differently
    start, end = (tables["mission"]["mission"][f"{name}_tcb_ns"] for name in ("start", "end"))

    def part(name, inside, margin):
        place = (tables[name]["obs_time_tcb"].to_numpy() - start) / (end - start)
        margin = margin if inside else -margin
        return tables[name].filter(((place > lost[0] - margin) & (place < lost[1] + margin)) == inside)

    first, second = (
        {name: part(name, inside, 0 if name == "observations" else 0.01) for name in TABLES[1::2][:2]}
        | {"ephemeris": part("ephemeris", inside, 0.02)}
        for inside in (False, True)
    )
    late = pc.is_in(tables["sources"]["source_id"], second["observations"]["source_id"][:1].combine_chunks())
    early = tables["sources"].filter(pc.invert(late))
    first["observations"] = first["observations"].filter(
        pc.is_in(first["observations"]["source_id"], early["source_id"].combine_chunks())
    )
    rows = pa.concat_tables([first["observations"], second["observations"]])
    second["observations"] = second["observations"].append_column("new", second["observations"]["mu"])
    database = imported(write_folder(tmp_path / "first", tables, sources=early, **first), **alone)
    agisdb.import_files(database.path, write_folder(tmp_path / "second", tables, **second), threads=1)
    counts = database.sql("SELECT count(*), count(new) FROM observations").fetchall()[0]
    assert counts == (rows.num_rows, second["observations"].num_rows)
    whole = imported(write_folder(tmp_path / "whole", tables, observations=rows), **alone)
    database.solve(iterations=2, threads=1, **alone)
    # Without a reference, a series that ends is fitted a little differently there.
    joined, single = (attitude_of(read_state(each.path)) for each in (database, whole))
    apart_mas = np.abs(turn_between(single(single.knots.edges_ns), joined(single.knots.edges_ns))).max(axis=1)
    assert np.array_equal(joined.knots.times_ns, single.knots.times_ns)
    knots_from_seam = np.abs(np.arange(len(apart_mas))[:, None] - len(apart_mas) * np.array(lost)).min(axis=1)
    assert apart_mas[knots_from_seam > 35].max() < 1e-5
    assert apart_mas.max() < (1e-6 if reference == "series" else 5)
    assert largest_difference_mas(catalogue(database), catalogue(whole)) < max(apart_mas.max() / 10, 1e-6)


@pytest.mark.slow
def test_a_second_folder_must_be_of_the_same_mission(tmp_path, tiny):
    tables = tiny_tables()
    database = agisdb.import_files(tmp_path / "m.agis", write_folder(tmp_path / "m"), threads=1)
    other = {**tables["mission"], "instrument": {**tables["mission"]["instrument"], "basic_angle_deg": 90}}
    cases = {
        "basic_angle_deg = 90": {"mission": other},
        "the CCDs differ": {"ccds": tables["ccds"].slice(1)},
        "must be positive": with_value("observations", "sigma_al", 3, 0.0),
    }
    files = sorted(database.path.rglob("*"))
    for number, (words, changes) in enumerate(cases.items()):
        with pytest.raises(agisdb.InputError, match=words):
            agisdb.import_files(database.path, write_folder(tmp_path / str(number), **changes), threads=1)
        assert sorted(database.path.rglob("*")) == files
    with pytest.raises(agisdb.InputError, match="is a simulation"):
        agisdb.import_files(tiny(threads=1).path, tmp_path / "m", threads=1)
