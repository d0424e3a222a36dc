import numpy as np
import pytest
from astropy.table import Table
from binaries import made_up_cadences, thinned
from injections import percent_found, single_star
from matplotlib.figure import Figure

(CADENCE,) = made_up_cadences(1)


@pytest.fixture(scope="module")
def star(tmp_path_factory):
    return single_star(CADENCE, tmp_path_factory.mktemp("star") / "a.agis")


@pytest.fixture(scope="module")
def limits(star):
    database, source_id = star
    return database.detection_limits(source_id, at=[3000, 200], star_mass=0.5, threads=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "level", "percent", "slack"),
    [(0, "orbit", 50, 12), (1, "detected", 90, 7), (1, "orbit", 50, 12)],
)
def test_so_many_injected_binaries_are_found(limits, place, level, percent, slack):
    row = limits.to_pylist()[place]
    found = percent_found(CADENCE, row["period"], row[f"a0_{level}_{percent}"], level, 120)
    assert abs(found - percent) < slack


@pytest.mark.slow
def test_masses_obey_keplers_law_and_are_drawn(star, limits):
    (parallax,) = star[0].table()["parallax"]
    mass, size, years = (limits[name].to_numpy() for name in ("mass_orbit_90", "a0_orbit_90", "period"))
    assert mass**3 / (mass + 0.5) ** 2 == pytest.approx((size / parallax) ** 3 / (years / 365.25) ** 2)
    ax = star[0].plot.detection_limits(Figure().subplots(), limits=limits)
    drawn = {each.get_label(): each.get_ydata() for each in ax.lines}
    assert np.array_equal(drawn["Given an orbit: 90 %"], mass)


@pytest.mark.slow
def test_the_command_gives_the_same_limits_with_units_and_no_warning(star, limits, cli, tmp_path):
    result = cli("limits", star[0].path, star[1], "--at", 200, "--threads", 1, "--out", tmp_path / "a.ecsv")
    found = Table.read(tmp_path / "a.ecsv")
    assert found["a0_orbit_50"][0] == limits["a0_orbit_50"][0].as_py() and found["a0_orbit_50"].unit == "mas"
    assert "Warning" not in result.err


@pytest.mark.slow
def test_noise_beyond_the_stated_errors_raises_the_limits(limits, tmp_path, caplog):
    database, source_id = single_star(CADENCE, tmp_path / "a.agis", noise=3.0)
    noisy = database.detection_limits(source_id, at=[200])
    assert "The limits include that noise" in caplog.text
    assert 2.5 < noisy["a0_orbit_50"][0].as_py() / limits["a0_orbit_50"][0].as_py() < 3.5


@pytest.mark.slow
def test_few_transits_bring_a_warning(tmp_path, caplog):
    database, source_id = single_star(thinned(CADENCE, 15, np.random.default_rng(0)), tmp_path / "a.agis")
    database.detection_limits(source_id, at=[200])
    assert "only 15 usable transits" in caplog.text
