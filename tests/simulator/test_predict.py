from datetime import date

import erfa
import numpy as np
import pandas as pd
import pytest
from astropy.io.votable import parse_single_table
from astropy.time import Time
from simulated import DAY_NS, Simulated

from agisdb.errors import InputError
from agisdb.simulator.predict import predict

GATE_DELAY_TDI = {0: 0, 12: 797.0, 11: 1222.9, 10: 1734.9, 9: 1990.9, 8: 2119.0, 7: 2182.9, 4: 2239.7}


def matched(known, predicted):
    """The nearest predicted transit less each known one that has it within a minute."""
    nearest = np.abs(known.obs_time_tcb.to_numpy()[:, None] - predicted.obs_time_tcb.to_numpy()).argmin(
        axis=1
    )
    difference = predicted.iloc[nearest][known.columns].reset_index(drop=True) - known.reset_index(drop=True)
    difference["scan_pos_angle"] = (difference.scan_pos_angle + 180) % 360 - 180
    return difference[difference.obs_time_tcb.abs() < 60e9].abs()


@pytest.mark.reference
@pytest.mark.parametrize(("orbit", "factor_limit"), [(None, 0.005), ("gaia_orbit_horizons.txt", 0.0002)])
def test_the_forecast_of_esa(shared, orbit, factor_limit):
    file = pd.read_csv(shared / "scanning/gost_forecast.csv", skipinitialspace=True)
    file = file[file.iloc[:, 5] > "2014-09-25"]
    times = Time(list(file.iloc[:, 5]), scale="utc").tcb
    known = pd.DataFrame(
        {
            "obs_time_tcb": np.rint((times.jd1 - 2455197.5 + times.jd2) * DAY_NS).astype(np.int64),
            "fov": np.where(file.iloc[:, 9] == "FoVP", 1, -1),
            "ccd_row": file.iloc[:, 6],
            "scan_pos_angle": np.degrees(file.iloc[:, 8]),
            "parallax_factor_al": file.iloc[:, 10],
            "parallax_factor_ac": file.iloc[:, 11],
        }
    )
    ra, dec = np.degrees(file.iloc[0, 1:3].to_numpy(float))
    path = orbit and shared / "scanning" / orbit
    predicted = predict(ra, dec, start="2014-09-25", end="2020-01-01", orbit=path).to_pandas()
    off = matched(known, predicted)
    assert len(off) == len(known) > len(predicted) / 1.05
    assert off.obs_time_tcb.max() < 0.01e9
    assert off.scan_pos_angle.max() < 0.003
    assert max(off.parallax_factor_al.max(), off.parallax_factor_ac.max()) < factor_limit
    assert not off.fov.any() and not off.ccd_row.any()
    assert predicted.obs_time_utc[0][:21] == file.iloc[0, 5][:21]


@pytest.mark.reference
def test_real_transits_in_every_phase(shared):
    table = parse_single_table(shared / "dr4/GAIA_DR4_PRERELEASE_EPOCH_ASTROMETRY_RAW.xml").to_table()
    parts = []
    for source in table.group_by("source_id").groups:
        known = pd.DataFrame(
            {
                "obs_time_tcb": int(row["obs_time_tcb"][1]) - int(GATE_DELAY_TDI[row["gates"][1]] * 982_800),
                "fov": 1 - 2 * (row["transit_id"] >> 15 & 3),
                "ccd_row": row["transit_id"] >> 12 & 7,
                "scan_pos_angle": float(np.ma.filled(row["scan_pos_angle"], np.nan)[1]),
                "parallax_factor_al": float(np.ma.filled(row["parallax_factor_al"], np.nan)),
            }
            for row in source
        )
        parts.append(matched(known, predict(source["ra0"][0], source["dec0"][0]).to_pandas()))
    off = pd.concat(parts)
    assert len(off) > 0.98 * len(table)
    assert off.obs_time_tcb.max() < 0.5e9
    assert off.scan_pos_angle.max() < 0.01
    assert off.parallax_factor_al.max() < 0.005
    assert not off.fov.any() and not off.ccd_row.any()


@pytest.mark.reference
def test_real_gaps_remove_transits(shared):
    gaps = pd.read_csv(shared / "scanning/edr3_gaps.csv")
    every, kept = (predict(270, 25, gaps=path) for path in (None, shared / "scanning/edr3_gaps.csv"))
    revolution = (every["obs_time_tcb"].to_numpy() / DAY_NS / 365.25 - 5) * 1461 + 1717.6256
    lost = ((revolution[:, None] > gaps.start.to_numpy()) & (revolution[:, None] < gaps.end.to_numpy())).any(
        axis=1
    )
    assert lost.any()
    assert kept.equals(every.filter(~lost))


def test_the_extended_mission_as_esa_forecast_it():
    """Barycentric Julian years and scan angles from GOST."""
    known = {2020.063367141: -46.663, 2020.815504746: -28.726, 2023.005489875: -72.828, 2025.013745065: 0.944}
    ra, dec = 337.5, 13.861949672
    predicted = predict(ra, dec, start=2020.0, end="2025-01-16").to_pandas()
    times = Time(2455197.5, predicted.obs_time_tcb / DAY_NS, format="jd", scale="tcb")
    at_l2_au = 1.01 * erfa.epv00(times.jd1, times.jd2)[1]["p"]
    years = times.jyear + at_l2_au @ erfa.s2c(*np.radians([ra, dec])) * 499.005 / 31_557_600
    for year, angle in known.items():
        nearest = np.abs(years - year).argmin()
        assert abs(years[nearest] - year) * 31_557_600 < 1.5  # Gaia strays a light second from L2
        assert predicted.scan_pos_angle[nearest] == pytest.approx(angle, abs=0.005)


@pytest.mark.slow
def test_the_simulated_gaia_makes_the_predicted_transits():
    settings = {"start_year": 2016.9, "years": 0.4, "sky": "uniform", "magnitudes": [14, 20]}  # no gates
    mission = Simulated(settings, preset="gaia", sources=8)
    at_af1 = (mission.ccd.strip == "AF1").to_numpy()
    assert mission.times_ns.min() < 7.1 * 365.25 * DAY_NS < mission.times_ns.max()  # the change of spin phase
    for k, source in mission.truth.iterrows():
        predicted = predict(source.ra, source.dec, start=2016.9, end=2017.3).to_pandas()
        own = at_af1 & (mission.owner == k)
        for time_ns, fov, row in zip(
            mission.times_ns[own], mission.fov[own], mission.ccd.ccd_row[own], strict=True
        ):
            near = predicted[(predicted.obs_time_tcb - time_ns).abs() < 0.02e9]
            assert (near.fov.tolist(), near.ccd_row.tolist()) == ([fov], [row])


def test_spans_in_any_notation():
    by_year = predict(10, -90, start=2016.0, end=2017.0)
    assert len(by_year) > 5
    for start, end in (("2016-01-01T12:00Z", date(2016, 12, 31)), (int(6 * 365.25 * DAY_NS), "2017")):
        assert np.allclose(predict(10, -90, start=start, end=end)["zeta"], by_year["zeta"], atol=1e-9)
    assert predict(10, 10, start=2016.0, end=2016.00001).schema == by_year.schema


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dec": 91}, "dec -90 to 90"),
        ({"ra": float("nan")}, "ra must be"),
        ({"start": "soon"}, "not a Julian year"),
        ({"start": 2457000.5}, "not a Julian year"),
        ({"end": "2025-02-01"}, "to 2025-01-15 only"),
        ({"start": 2017, "end": 2016}, "must be later"),
        ({"orbit": "absent.txt"}, "absent.txt"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        predict(**{"ra": 1.0, "dec": 2.0, **arguments})
