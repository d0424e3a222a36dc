"""`agisdb systematics`, against fields whose covariance, spectrum and harmonics are known."""

import logging

import numpy as np
import pandas as pd
import pytest
from outside import vectors
from scipy.special import sph_harm_y

import agisdb
from agisdb.analysis.systematics import harmonics, pairs


def quasars(count, seed=0, noise=1.0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"ra": rng.uniform(0, 360, count), "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, count)))}
    )
    table["phot_g_mean_mag"] = rng.uniform(17, 20, count)
    for name in ("parallax", "pmra", "pmdec"):
        table[f"{name}_error"] = 0.1 * 10 ** (0.3 * (table.phot_g_mean_mag - 17))
        table[name] = noise * table[f"{name}_error"] * rng.standard_normal(count)
    return table


def of_all(table):
    return table.to_pandas().query("magnitude == 'all'")


def test_the_covariance_is_the_mean_over_all_pairs():
    rng, sky = np.random.default_rng(1), quasars(2500)
    sky.loc[:800, ["ra", "dec"]] = rng.normal(30, 0.7, (801, 2))
    u, weights = vectors(sky)[0], rng.uniform(0.5, 2, len(sky))
    values = np.sin(3 * u[:, 0]) + u[:, 2] ** 2
    ours = pairs.angular_covariance(sky.ra.to_numpy(), sky.dec.to_numpy(), values, weights)
    first, second = np.triu_indices(len(sky), 1)
    bins = np.digitize(np.degrees(np.arccos(np.sum(u[first] * u[second], axis=1))), pairs.EDGES_DEG)
    centred, both = values - np.average(values, weights=weights), weights[first] * weights[second]
    plain = np.bincount(bins, both * centred[first] * centred[second])[1:] / np.bincount(bins, both)[1:]
    assert np.median(np.abs(ours.value - plain)) < 0.01 * values.var()
    assert np.abs(ours.value - plain).max() < 0.15 * values.var()


@pytest.mark.slow
def test_noise_alone_gives_zero_within_the_stated_errors(caplog):
    with caplog.at_level(logging.INFO, "agisdb"):
        found = agisdb.systematics(quasars(20_000), degree=5)
    assert caplog.text == ""
    for table, value, error in (
        (found.covariance, "covariance_mas2", "covariance_error_mas2"),
        (found.harmonics, "value", "error"),
    ):
        assert np.sqrt(np.mean((table[value].to_numpy() / table[error].to_numpy()) ** 2)) == pytest.approx(
            1, abs=0.17
        )
    spectrum = found.spectrum.to_pandas()
    modes = 2 * spectrum.degree + 1
    assert abs(np.average(spectrum.power_mas2_sr / spectrum.noise_mas2_sr, weights=modes)) < 0.05


@pytest.mark.slow
def test_one_spherical_harmonic_gives_its_power_and_its_legendre_polynomial():
    sky, degree = quasars(30_000, noise=0), 4
    field = np.sqrt(2) * sph_harm_y(degree, 2, np.radians(90 - sky.dec), np.radians(sky.ra)).real
    found = agisdb.systematics(sky.assign(parallax=0.05 * field - 0.02), magnitudes=[])
    spectrum, covariance = of_all(found.spectrum).set_index("degree").power_mas2_sr, of_all(found.covariance)
    assert spectrum[degree] == pytest.approx(0.05**2 / (2 * degree + 1), rel=0.03)
    assert spectrum.drop(degree).abs().max() < 0.01 * spectrum[degree]
    cosine = np.cos(np.radians(covariance.separation_min_deg + covariance.separation_max_deg) / 2)
    expected = 0.05**2 / (4 * np.pi) * np.polynomial.legendre.Legendre.basis(degree)(cosine)
    assert np.abs(covariance.covariance_mas2 - expected)[5:].max() < 0.06 * expected.max()
    assert of_all(found.summary).value[0] == pytest.approx(-0.02, abs=3e-4)


def test_the_harmonics_are_orthonormal_and_the_gradients_of_scipys():
    nodes, weights = np.polynomial.legendre.leggauss(12)
    ra, dec = (each.ravel() for each in np.meshgrid(np.arange(0, 360, 15.0), np.degrees(np.arcsin(nodes))))
    basis = harmonics.basis(ra, dec, 4)
    gram = np.einsum("acn,bcn,n->ab", basis, basis, np.repeat(weights, 24) * 2 * np.pi / 24)
    assert gram == pytest.approx(np.eye(48), abs=1e-12)
    place = 24 + list(zip(*harmonics.degrees_and_orders(4), strict=True)).index((3, -2))
    above, below = (
        np.sqrt(2) * sph_harm_y(3, 2, np.radians(90 - dec) - h, np.radians(ra)).imag for h in (1e-6, -1e-6)
    )
    assert basis[place, 1] == pytest.approx((above - below) / 2e-6 / np.sqrt(12), abs=1e-8)


def test_a_spin_and_a_glide_are_found_by_magnitude_despite_stars_and_a_hidden_plane(caplog):
    sky, spin, glide = (
        quasars(20_000, noise=0.01).query("abs(dec) > 15"),
        [0.01, -0.02, 0.03],
        [0.005, 0.0, -0.004],
    )
    u, east, north, _ = vectors(sky)
    motion = np.cross(spin, u) * (sky.phot_g_mean_mag.to_numpy() < 18)[:, None] + glide
    sky = sky.assign(
        pmra=sky.pmra + np.sum(motion * east, axis=1), pmdec=sky.pmdec + np.sum(motion * north, axis=1)
    )
    sky.iloc[:50, sky.columns.get_loc("pmra")] = 30.0
    with caplog.at_level(logging.INFO, "agisdb"):
        found = (
            agisdb.systematics(sky, magnitudes="18")
            .summary.to_pandas()
            .set_index(["magnitude", "name"])
            .value
        )
    assert f"50 of {len(sky):,} proper motions are outliers" in caplog.text
    for label, expected in (("under 18", spin), ("from 18", [0, 0, 0])):
        assert [found[label, f"spin_{axis}"] for axis in "xyz"] == pytest.approx(expected, abs=3e-4)
        assert [found[label, f"glide_{axis}"] for axis in "xyz"] == pytest.approx(glide, abs=3e-4)


@pytest.mark.slow
def test_a_simulation_gives_its_own_errors_with_figures(solved_demo, cli, tmp_path):
    result = cli(
        "systematics",
        solved_demo.path,
        "--report",
        tmp_path / "s.html",
        "--table",
        "harmonics",
        "--out",
        tmp_path / "h.csv",
    )
    assert result.status == 0 and "Warning" not in result.err
    assert set(pd.read_csv(tmp_path / "h.csv").quantity) == {"position", "proper_motion"}
    assert (tmp_path / "s.html").read_text().count("<img") == 13
    errors = solved_demo.sql("FROM errors JOIN catalogue USING (source_id)").df()
    weights = np.maximum(errors.parallax_error, errors.parallax_error.quantile(0.1)) ** -2
    mean = of_all(agisdb.systematics(solved_demo).summary).value[0]
    assert mean == pytest.approx(np.average(errors.delta_parallax, weights=weights), abs=1e-9)


def test_stars_are_not_taken_for_quasars_in_silence(caplog):
    with caplog.at_level(logging.WARNING, "agisdb"):
        agisdb.systematics(quasars(300, noise=20))
    assert "these sources are no quasars" in caplog.text


def test_a_patch_of_sky_determines_no_harmonics(caplog):
    patch = quasars(500).eval("ra = ra / 360\ndec = dec / 90")
    with caplog.at_level(logging.WARNING, "agisdb"):
        found = agisdb.systematics(patch, magnitudes=[])
    assert (
        "do not determine harmonics" in caplog.text and not len(found.harmonics) and len(found.covariance) > 5
    )


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (quasars(99).drop(columns="parallax_error"), {}, "parallax needs its uncertainties"),
        (quasars(99)[["ra", "dec"]], {}, "fewer than 30 sources"),
        (quasars(99).drop(columns="dec"), {}, "missing column dec"),
        (quasars(99), {"magnitudes": "19,18"}, "give the rising G"),
        (quasars(99).drop(columns="phot_g_mean_mag"), {"magnitudes": [18]}, "has no magnitudes"),
        (pd.concat([quasars(99)] * 2), {}, "99 rows repeat the ra and dec of others"),
        (quasars(99), {"degree": 0}, "degree"),
    ],
)
def test_bad_input_gets_one_message(table, options, message):
    with pytest.raises(agisdb.InputError, match=message):
        agisdb.systematics(table, **options)


def test_a_simulation_must_be_solved_first(tiny):
    with pytest.raises(agisdb.InputError, match="has not been solved"):
        agisdb.systematics(tiny(sources=20))


def test_a_class_that_is_offset_as_a_whole_is_no_outlier_and_any_other_group_is_warned_of(caplog):
    sky = quasars(3000).assign(phot_g_mean_mag=17.0)
    sky.loc[:199, "parallax"] += 5.0
    with caplog.at_level(logging.WARNING, "agisdb"):
        agisdb.systematics(sky)
        assert "of 3,000 parallaxes are outliers" in caplog.text
        caplog.clear()
        sky.loc[:199, "phot_g_mean_mag"] = 12.0
        (row,) = agisdb.systematics(sky).summary.to_pandas().query("magnitude == 'under 13'")[:1].itertuples()
    assert row.n_sources == 200 and row.value == pytest.approx(5, abs=0.04) and caplog.text == ""
