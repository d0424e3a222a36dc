import inspect
from itertools import pairwise

import erfa
import matplotlib
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy_healpix import healpix_to_lonlat, lonlat_to_healpix
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.projections.geo import HammerAxes

import agisdb
from agisdb import InputError
from agisdb.report import reader, sky, style
from agisdb.report.plots import Plots

NAMES = [name for name, _ in inspect.getmembers(Plots, inspect.isfunction) if not name.startswith("_")]
OF_COMPANIONS = (
    "residuals_by_scan_angle",
    "residuals_by_flux",
    "residual_periodogram",
    "velocity_residuals",
    "corner",
    "allowed_companions",
    "periodogram",
    "orbit",
    "orbit_residuals",
    "velocities",
    "detection_limits",
    "completeness",
)
MAS = np.radians(1 / 3.6e6)


def rse(values):
    return 0.390152 * np.diff(np.quantile(values, [0.1, 0.9]))[0]


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label().startswith(label))
    return found


def value_at(ax, lon, lat):
    """What a map shows at a place, found by matplotlib's own projection, mirrored."""
    x, y = HammerAxes.HammerTransform(1).transform(np.radians([[(lon + 180) % 360 - 180, lat]]))[0] / 2**0.5
    image = ax.images[0].get_array()
    return image[int((y + 1) / 2 * image.shape[0]), int((2 - x) / 4 * image.shape[1])]


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"gamma", "attitude_correction", *OF_COMPANIONS}))
def test_a_plot_returns_its_axes_with_labels_and_leaves_the_style_alone(solved_demo, ax, name):
    before = dict(dict.items(matplotlib.rcParams))
    assert getattr(solved_demo.plot, name)(ax) is ax
    assert ax.get_title()
    if name.endswith("_map") or name == "focal_plane":
        assert ax.figure.axes[1].get_xlabel()  # the colour bar
    else:
        assert ax.get_xlabel() and ax.get_ylabel()
    assert dict(dict.items(matplotlib.rcParams)) == before


def test_without_axes_a_plot_makes_a_figure_unless_it_fails(solved_demo):
    before = pyplot.get_fignums()
    with pytest.raises(InputError, match="no estimate of gamma"):
        solved_demo.plot.gamma()
    assert pyplot.get_fignums() == before
    figure = solved_demo.plot.convergence().figure
    assert pyplot.get_fignums() == [*before, figure.number]
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("error_map", {"parameter": "ra); --"}, "parameter must be one of ra, dec"),
        ("density_map", {"frame": "fk4"}, "frame must be one of"),
        ("density_map", {"level": 8}, "level must be"),
        ("focal_plane", {"statistic": "mode"}, "statistic must be one of"),
        ("track", {"source_id": 4.1e18}, "must be an integer"),
        ("track", {"source_id": 5}, "has no source 5"),
    ],
)
def test_a_bad_option_is_named(solved_demo, ax, name, options, message):
    with pytest.raises(InputError, match=message):
        getattr(solved_demo.plot, name)(ax, **options)


def test_a_map_refuses_axes_with_a_projection(solved_demo):
    with pytest.raises(InputError, match="ordinary axes"):
        solved_demo.plot.density_map(Figure().add_subplot(projection="mollweide"))


@pytest.mark.parametrize(
    ("frame", "astropy_frame"),
    [("equatorial", "icrs"), ("galactic", "galactic"), ("ecliptic", "barycentricmeanecliptic")],
)
def test_a_map_puts_each_pixel_in_its_place_with_longitude_leftwards(solved_demo, ax, frame, astropy_frame):
    errors = solved_demo.sql("SELECT healpix >> 22 AS pixel, delta_pmra FROM errors").df()
    solved_demo.plot.error_map(ax, parameter="pmra", frame=frame, level=1)
    assert ax.figure.axes[1].get_xlabel().endswith("[µas/yr]")
    for pixel, median in errors.groupby("pixel").delta_pmra.median().items():
        place = SkyCoord(*healpix_to_lonlat(pixel, 2, order="nested")).transform_to(astropy_frame).spherical
        if abs(place.lon.deg - 180) > 2:
            assert value_at(ax, place.lon.deg, place.lat.deg) == pytest.approx(1000 * median)


def test_the_density_is_per_square_degree_and_the_labels_stand_on_their_meridians(solved_demo, ax):
    solved_demo.plot.density_map(ax, level=0)
    sources = solved_demo.sql("SELECT ra, dec FROM catalogue").fetchnumpy()
    pixels = lonlat_to_healpix(sources["ra"] * u.deg, sources["dec"] * u.deg, 1, order="nested")
    assert value_at(ax, 90, 0) == pytest.approx(np.sum(pixels == 5) / (41252.96 / 12))
    (label,) = (text for text in ax.texts if text.get_text() == "60°")
    x = HammerAxes.HammerTransform(1).transform([[np.radians(60), 0]])[0, 0]
    assert label.get_position() == pytest.approx((-x / 2**0.5, 0))
    assert sky.projected(180, 0) == pytest.approx([-2, 0])


def test_errors_by_magnitude_are_those_of_the_view(solved_demo, ax):
    errors = solved_demo.sql("FROM errors").df()
    expected = errors.groupby(np.floor(errors.phot_g_mean_mag)).delta_dec.apply(rse)
    drawn = line(solved_demo.plot.by_magnitude(ax, parameter="dec"), "Actual")
    assert drawn.get_xdata() == pytest.approx(expected.index + 0.5)
    assert drawn.get_ydata() == pytest.approx(1000 * expected.to_numpy())


def test_a_histogram_counts_as_numpy_does(solved_demo, ax):
    counts, edges, _ = solved_demo.plot.error_histogram(ax).patches[0].get_data()
    values = solved_demo.sql("SELECT normalised_parallax AS z FROM errors").fetchnumpy()["z"]
    assert counts.tolist() == np.histogram(values, edges)[0].tolist()


def test_attitude_errors_are_standard_deviations(solved_demo, ax):
    solved_demo.plot.attitude_errors(ax)
    knots = solved_demo.sql("FROM attitude").df().dropna()
    for axis in "xyz":
        drawn = np.median(line(ax, f"About {axis}").get_ydata())
        assert drawn == pytest.approx(1000 * rse(knots[f"delta_{axis}"]), rel=0.1)


def test_the_basic_angle_follows_its_truth(solved_demo, ax):
    solved_demo.plot.basic_angle(ax)
    (truth,) = (each for each in ax.collections if each.get_label() == "Truth")
    middles = np.array(sorted(np.mean(truth.get_segments(), axis=1).tolist()))
    np.testing.assert_allclose(ax.lines[0].get_xydata().astype(float), middles, atol=15)
    assert np.ptp(middles[:, 1]) > 60


@pytest.mark.slow
def test_the_focal_plane_shows_a_fault_at_its_ccd_and_columns(tiny, ax):
    fault = {"name": "fault", "basis": "(fov = -1 AND ccd_row = 2 AND strip = 'AF3' AND mu > 1000)::INTEGER"}
    database = tiny({"simulation": {"inject": [fault | {"value": -0.3}]}, "calibration": []})
    database.solve("SA", iterations=12)
    mesh = database.plot.focal_plane(ax).collections[0]
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    x, y = mesh.get_coordinates()[row : row + 2, column : column + 2].mean(axis=(0, 1))
    strips = dict(zip(ax.get_xticks(), ax.get_xticklabels(), strict=True))
    assert strips[round(x)].get_text() == "AF3" and x > np.mean(ax.get_xlim())
    assert ax.get_yticklabels()[round(y)].get_text() == "2" and y < round(y) and ax.yaxis_inverted()
    assert mesh.get_array().max() == pytest.approx(300, rel=0.25)


@pytest.mark.slow
def test_regions_that_cover_the_sky_add_up_to_the_whole(solved_demo, ax, monkeypatch):
    whole = solved_demo.plot.focal_plane(ax).collections[0].get_array()
    monkeypatch.setattr(reader, "MAX_OBSERVATIONS", 1)
    monkeypatch.setattr(reader, "REGIONS", 1000)
    summed = solved_demo.plot.focal_plane(Figure().subplots()).collections[0].get_array()
    np.testing.assert_allclose(summed.filled(0), whole.filled(0), atol=1e-9)


def test_the_track_is_erfas(solved_demo, ax):
    star = solved_demo.sql("FROM catalogue ORDER BY parallax DESC LIMIT 1").to_arrow_table().to_pylist()[0]
    solved_demo.plot.track(ax, source_id=star["source_id"])
    first = f"SELECT julian_year(min(obs_time_tcb)) FROM observations WHERE source_id = {star['source_id']}"
    (year,) = solved_demo.sql(first).fetchall()[0]
    ra, dec, observer = (
        np.radians(star["ra"]),
        np.radians(star["dec"]),
        erfa.epv00(*erfa.epj2jd(year))[1]["p"],
    )
    motion = star["pmra"] * MAS / np.cos(dec), star["pmdec"] * MAS, star["parallax"] / 1000, 0
    seen = erfa.pmpx(ra, dec, *motion, year - star["ref_epoch"], 1.01 * observer)
    expected = np.array(erfa.tpxev(seen, erfa.s2c(ra, dec))) / MAS
    assert line(ax, "Fit").get_xydata()[0] == pytest.approx(expected, abs=0.005 * star["parallax"])
    assert ax.xaxis_inverted()


@pytest.mark.slow
def test_a_missions_transits_are_drawn_along_the_real_scan_direction(tmp_path, ax):
    database = agisdb.simulate(tmp_path / "gaia.agis", "gaia", sources=3, config={"simulation": {"years": 1}})
    database.solve("S")
    source_id, ra, dec = database.sql(
        "SELECT source_id, ra, dec FROM catalogue WHERE status = 'ok'"
    ).fetchall()[0]
    bars, points = database.plot.track(ax, source_id=source_id).collections
    east, north = np.diff(bars.get_segments(), axis=1)[:, 0].T
    forecast = agisdb.predict(ra, dec).to_pandas()
    nearest = np.abs(
        2010 + forecast.obs_time_tcb.to_numpy()[:, None] / 31_557_600e9 - points.get_array()
    ).argmin(0)
    turn = np.arctan2(east, north) - np.radians(forecast.scan_pos_angle.to_numpy()[nearest])
    assert np.median(np.abs(erfa.anpm(turn))) < 1e-3


@pytest.mark.reference
def test_real_transits_are_drawn_where_gaia_measured_them(shared, tmp_path, ax):
    files = shared / "dr4" / "GAIA_DR4_PRERELEASE_EPOCH_ASTROMETRY_RAW.xml"
    database = agisdb.import_files(tmp_path / "real.agis", files)
    database.solve(model="5p")
    star = database.sql("FROM catalogue ORDER BY uwe DESC LIMIT 1").to_arrow_table().to_pylist()[0]
    points = database.plot.track(ax, source_id=star["source_id"]).collections[1].get_offsets()
    rows = database.sql(f"FROM residuals WHERE source_id = {star['source_id']} AND residual_al NOT NULL").df()
    used = rows[rows.weight_al > 0].groupby("transit_id")[["centroid_pos_al", "scan_pos_angle"]].mean()
    east, north = (np.ma.compress_rows(points) + np.array([star["ra_offset"], star["dec_offset"]])).T
    angle = np.radians(used.scan_pos_angle)
    assert np.median(np.abs(east * np.sin(angle) + north * np.cos(angle) - used.centroid_pos_al)) < 0.02


def test_a_source_without_a_position_has_residuals_but_no_track(epochs, ax):
    database = epochs()
    database.solve(model="5p")
    assert str(2**60 + 1) in database.plot.source_residuals(ax, source_id=np.int64(2**60 + 1)).get_title()
    assert len(line(ax, "CCDs").get_xdata()) == 40
    with pytest.raises(InputError, match="has no position for source"):
        database.plot.track(ax)


@pytest.mark.slow
def test_names_stay_text_in_a_legend(tiny, ax):
    name = r"_$\nonsense{$ o'brien; --"
    database = tiny({"calibration": [{"preset": "large_scale_al", "name": name, "interval_days": 200}]})
    database.solve(iterations=1)
    database.plot.basic_angle(ax).figure.draw_without_rendering()
    (text,) = (each for each in ax.get_legend().get_texts() if each.get_text() != "Truth")
    assert text.get_text().replace(r"\$", "$").strip() == name
    assert not matplotlib.cbook.is_math_text(text.get_text())


def test_a_measurement_keeps_two_digits_of_its_error():
    assert style.measured(-5.644e-4, 3.398e-5) == "(−56.4 ± 3.4) × 10⁻⁵"
    assert style.measured(0.25, np.nan) == "0.25"


@pytest.mark.parametrize("inches", [3, 6.4])
@pytest.mark.parametrize("years", [0.003, 0.04, 0.35, 1.6, 3.5, 9, 45])
def test_the_labels_of_years_keep_apart(years, inches):
    ax = Figure((inches, 3)).subplots()
    ax.set_xlim(2015, 2015 + years)
    style.label_by_time(ax, "", "")
    ax.figure.draw_without_rendering()
    shown = [text for text in ax.get_xticklabels() if 2015 <= text.get_position()[0] <= 2015 + years]
    boxes = [text.get_window_extent() for text in shown]
    assert len(boxes) >= 2 and min(b.x0 - a.x1 for a, b in pairwise(boxes)) > 10


@pytest.mark.parametrize("span", [(610, 1400), (2.1e-5, 3.9e-5), (3, 400), (1e-6, 1e5)])
def test_a_logarithmic_axis_has_three_labels_or_more_and_all_are_true(span, ax):
    ax.set(yscale="log", ylim=span)
    style.log_ticks(ax.yaxis)
    shown = [text for text in ax.get_yticklabels() if span[0] <= text.get_position()[1] <= span[1]]
    assert len({text.get_text() for text in shown}) == len(shown) >= 3


@pytest.mark.slow
def test_a_histogram_leaves_far_errors_out_of_its_edge_bins_and_says_so(tiny, ax):
    binaries = {"fraction": 0.05, "semi_major_axis_mas": [20, 30], "period_days": [360, 370]}
    database = tiny(
        {"simulation": {"binaries": binaries, "inject": []}, "attitude": {"initial_error_mas": 0}}
    )
    database.solve("S", weights="formal", iterations=1)
    counts, edges, _ = database.plot.error_histogram(ax).patches[0].get_data()
    values = database.sql("SELECT normalised_parallax AS z FROM errors").df().z.dropna()
    assert counts.tolist() == np.histogram(values, edges)[0].tolist()
    assert [text.get_text() for text in ax.texts] == [f"{(values.abs() > edges[-1]).sum()} off scale"]


@pytest.mark.slow
def test_rounding_noise_is_named_and_left_out_of_the_report(tiny, ax, tmp_path, monkeypatch):
    monkeypatch.setattr("agisdb.report.document.DPI", 30)
    exact = {"simulation": {"noise": False, "inject": []}, "attitude": {"initial_error_mas": 0}}
    database = tiny(exact, sources=20)
    for _ in range(3):
        database.solve("S", weights="formal", iterations=1)
    assert "Rounding noise" in [text.get_text() for text in database.plot.update_map(ax).texts]
    html = database.report(tmp_path / "a.html").read_text()
    assert html.count("rounding noise, and are not drawn") == 4 and 'alt="Parallax uncertainties' in html
    assert 'alt="Parallax updates' not in html and 'alt="Parallax errors' not in html
