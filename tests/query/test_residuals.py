import numpy as np
import pytest

from agisdb.query.residuals import Piece
from agisdb.udfs import adaptors

COLUMNS = (
    "r.source_id, r.obs_time_tcb, r.strip, r.residual_al, r.residual_ac, r.weight_al, r.weight_ac, r.noise_al"
)
BEST = "(SELECT source_id FROM catalogue ORDER BY uwe DESC LIMIT 3)"


@pytest.fixture(scope="module")
def everything(unfinished):
    return unfinished.sql("FROM residuals").to_arrow_table()


@pytest.fixture
def computed(monkeypatch):
    """The number of observations in each call of the kernel."""
    counts, kernel = [], adaptors.residuals

    def counting(context, batch):
        counts.append(len(batch.time_ns))
        return kernel(context, batch)

    monkeypatch.setattr(adaptors, "residuals", counting)
    return counts


def assert_as_unfiltered(database, everything, clauses, before=""):
    query = f"{before} SELECT {COLUMNS} FROM residuals r {clauses} ORDER BY 1, 2, 3"
    expected = database.sql(query, residuals=everything).to_arrow_table()
    found = database.sql(query).to_arrow_table()
    assert found.select(range(3)).equals(expected.select(range(3)))
    for name in found.column_names[3:]:
        np.testing.assert_allclose(found[name].to_numpy(), expected[name].to_numpy(), rtol=0, atol=1e-6)
    return found.num_rows


@pytest.mark.parametrize(
    "clauses",
    [
        "WHERE source_id = {a}",
        "WHERE source_id IN ({a}, {b}, 5)",
        "WHERE source_id = {a} OR source_id >= {b}",
        "WHERE healpix BETWEEN 20000000 AND 60000000",
        "WHERE healpix >> 22 = 7",
        "WHERE dec > 40 AND phot_g_mean_mag < 17",
        "WHERE angular_separation(ra, dec, 50, 10) < 20",
        "WHERE obs_time_tcb BETWEEN obs_time(2015.3) AND obs_time(2015.6)",
        "WHERE obs_time_year > 2016.1 AND healpix < 90000000",
        f"WHERE source_id IN {BEST}",
        f"JOIN {BEST} USING (source_id) WHERE obs_time_year < 2016",
        "JOIN catalogue c ON c.source_id = r.source_id WHERE c.parallax > 4",
    ],
)
def test_only_the_rows_asked_for_are_computed(unfinished, everything, computed, clauses):
    ids = np.unique(everything["source_id"])
    count = assert_as_unfiltered(unfinished, everything, clauses.format(a=ids[7], b=ids[-20]))
    assert 0 < count == sum(computed) < everything.num_rows / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "clauses",
    [
        "WHERE source_id = 5",
        "WHERE source_id IN (SELECT 1 WHERE false)",
        f"WHERE source_id NOT IN {BEST} AND strip = 'AF2'",
        f"WHERE source_id IN {BEST} OR residual_al > 1",
        f"LEFT JOIN {BEST} b USING (source_id) WHERE b.source_id IS NULL",
        f"RIGHT JOIN {BEST} USING (source_id)",
        f"ANTI JOIN {BEST} USING (source_id)",
        f"NATURAL JOIN {BEST}",
        "WHERE EXISTS (FROM catalogue c WHERE c.source_id = r.source_id AND uwe < abs(residual_al))",
        "WHERE source_id IN (SELECT source_id FROM residuals WHERE weight_al < 0.5)",
        "WHERE len(r::VARCHAR) > 300 AND abs(dec) < 10",
        "WHERE NOT (healpix < 50000000 OR obs_time_year > 2015.5) AND nu_eff IS NOT NULL",
        f"JOIN residuals s USING (source_id, transit_id) WHERE source_id IN {BEST} AND s.strip = 'AF1'",
        f"JOIN observations s USING (source_id) WHERE source_id IN {BEST} AND s.mu = r.mu",
    ],
)
def test_other_conditions_give_the_same_answer(unfinished, everything, clauses):
    assert assert_as_unfiltered(unfinished, everything, clauses) < everything.num_rows


def test_a_named_selection_confines_the_scan(unfinished, everything, computed):
    before = f"WITH a AS {BEST}, b AS (FROM a)"
    assert assert_as_unfiltered(unfinished, everything, "JOIN b USING (source_id)", before) == sum(computed)


def test_a_random_selection_is_drawn_once(unfinished):
    query = (
        "SELECT count(DISTINCT source_id) FROM residuals JOIN (FROM sources USING SAMPLE 5) USING (source_id)"
    )
    assert unfinished.sql(query).fetchall() == [(5,)]


def test_random_spans_of_time_keep_their_downweights(unfinished, everything):
    assert min(everything[name].drop_null().to_numpy().min() for name in ("weight_al", "weight_ac")) < 0.9
    times = everything["obs_time_tcb"].to_numpy()
    for start, end in np.sort(np.random.default_rng(1).choice(times, (4, 2))):
        assert assert_as_unfiltered(unfinished, everything, f"WHERE obs_time_tcb BETWEEN {start} AND {end}")


def test_partitions_and_columns_that_are_not_needed_are_not_read(
    unfinished, everything, computed, monkeypatch
):
    reads, read = [], Piece._read_lists
    monkeypatch.setattr(Piece, "_read_lists", lambda *given: reads.append(given[1]) or read(*given))
    unfinished.sql(f"SELECT mu, ra FROM residuals WHERE source_id = {everything['source_id'][-1]}").fetchall()
    assert reads == [["mu"]] and not computed


def test_residuals_give_the_catalogues_chi_square(solved_demo):
    ratios = solved_demo.table(
        """SELECT sum((residual_al / sigma_al) ^ 2) / any_value(astrometric_chi2_al) AS ratio
           FROM residuals JOIN catalogue USING (source_id) WHERE weight_al >= 0.2 GROUP BY source_id"""
    )
    np.testing.assert_allclose(ratios["ratio"], 1, atol=1e-4)


@pytest.mark.reference
def test_filters_on_epoch_astrometry(refitted):
    everything = refitted.sql("FROM residuals").to_arrow_table()
    assert assert_as_unfiltered(refitted, everything, f"WHERE obs_time_year > 2017 AND source_id IN {BEST}")
