"""Small simulated missions, and their residuals by ERFA and SciPy alone."""

import erfa
import numpy as np
import pyarrow as pa
from scipy.interpolate import BSpline, make_interp_spline
from scipy.spatial.transform import Rotation

from agisdb.config import overlay
from agisdb.simulator.plan import plan_mission

MAS = np.radians(1 / 3.6e6)
DAY_NS = 86_400 * 10**9
BODIES = {"saturn": (6, 1 / 3497.9018, 3e-10), "jupiter": (5, 1 / 1047.3486, 3e-9), "sun": (0, 1.0, 6e-6)}
EARTH_AND_MOON, MOON_SHARE = 1 / 328_900.56, 0.01215058


class Simulated:
    """Without noise or effects, unless the settings ask for them."""

    def __init__(self, simulation=(), preset="demo", sources=40, **sections):
        quiet = {"noise": False, "inject": [], "years": 1.0}
        self.plan = plan_mission(
            preset, {"simulation": overlay(quiet, dict(simulation)), **sections}, sources
        )
        chunks = [make() for make in self.plan.chunks]
        self.sources, self.observations, self.truth = (
            pa.concat_tables(getattr(chunk, part) for chunk in chunks).to_pandas()
            for part in ("sources", "observations", "truth")
        )
        self.ref_epoch = self.plan.settings.mission.ref_epoch
        self.owner = np.repeat(np.arange(len(self.sources)), self.sources.n_obs)
        self.times_ns = self.observations.obs_time_tcb.to_numpy()
        self.days = (self.times_ns - self.plan.settings.mission.start_tcb_ns) / DAY_NS
        line = self.observations.line.to_numpy().astype(int)
        self.fov, self.ccd = 2 * (line % 2) - 1, self.plan.ccds.take(line // 2).to_pandas()

    @property
    def law(self):
        return self.plan.chunks[0].inputs.world.law

    def attitude(self):
        spline = self.law
        true = spline.coefficients
        t, k, q = spline.knots.times_ns, spline.knots.order, np.empty((len(self.times_ns), 4))
        last = np.searchsorted(t, self.times_ns, side="right") - 1
        for i in np.unique(last):  # each on its own origin of time, which keeps the nanoseconds
            local = BSpline((t[i - k + 1 : i + k + 1] - t[i]).astype(float), true[i - k + 1 : i + 1], k - 1)
            q[last == i] = local((self.times_ns[last == i] - t[i]).astype(float))
        return Rotation.from_quat(q)

    def directions(self):
        table, days = self.plan.ephemeris.to_pandas(), self.times_ns / DAY_NS
        path = make_interp_spline(table.obs_time_tcb / DAY_NS, table.iloc[:, 1:], k=5)(days)
        b, v = path[:, :3], path[:, 3:] / erfa.DC
        true = self.truth.iloc[self.owner]
        ra, dec = np.radians(true.ra.to_numpy()), np.radians(true.dec.to_numpy())
        years = 2010 - self.ref_epoch + days / 365.25
        motion = (true.pmra.to_numpy() * MAS / np.cos(dec), true.pmdec.to_numpy() * MAS)
        speed = self.sources.radial_velocity.to_numpy()[self.owner]
        u = erfa.pmpx(ra, dec, *motion, true.parallax.to_numpy() / 1000, speed, years, b)
        grid = np.arange(days.min() - 20, days.max() + 20, 5.0)
        helio, bary = erfa.epv00(2455197.5, grid)
        sun = {part: make_interp_spline(grid, bary[part] - helio[part], k=5)(days) for part in "pv"}
        bodies = np.zeros((len(days), 4), erfa.dt_eraLDBODY)
        for k, (number, mass, limit) in enumerate(BODIES.values()):
            bodies["bm"][:, k], bodies["dl"][:, k] = mass, limit
            planet = erfa.plan94(2455197.5, days, number) if number else {"p": 0, "v": 0}
            for part in "pv":
                bodies["pv"][part][:, k] = sun[part] + planet[part]
        bodies["bm"][:, 3], bodies["dl"][:, 3] = EARTH_AND_MOON, 1e-5
        tdb = erfa.tcbtdb(2455197.5, grid)  # the Earth is so near that these seconds count
        for part in "pv":
            both = erfa.epv00(*tdb)[1][part] + MOON_SHARE * erfa.moon98(*tdb)[part]
            bodies["pv"][part][:, 3] = make_interp_spline(grid, both, k=5)(days)
        gamma = 1 + self.plan.truth["true_globals"]["value"][0].as_py()
        bodies["bm"] *= (1 + gamma) / 2
        distance = np.linalg.norm(b - sun["p"], axis=1)
        return erfa.ab(erfa.ldn(bodies, b, u), v, distance, np.sqrt(1 - (v * v).sum(axis=1)))

    def offsets(self, turn_mas=(0, 0, 0)):
        """Field angles less those of the nominal lines, along and across scan, in mas.

        The attitude is the law, turned about the satellite's axes.
        """
        attitude = self.attitude() * Rotation.from_rotvec(np.multiply(turn_mas, MAS))
        instrument = self.plan.settings.instrument
        x, y, z = attitude.apply(self.directions(), inverse=True).T
        eta, focal_mm = (
            np.arctan2(y, x) - self.fov * np.radians(instrument.basic_angle_deg) / 2,
            1000 * instrument.focal_length_m,
        )
        eta = eta - 2 * np.pi * np.rint(eta / (2 * np.pi))
        across = (self.observations.mu.to_numpy() - instrument.mu_centre) * instrument.pixel_ac_mm
        zeta0 = (
            -(self.ccd.x_fpa_mm.to_numpy() - across - self.fov * instrument.field_centre_offset_mm) / focal_mm
        )
        return (eta + self.ccd.y_fpa_mm.to_numpy() / focal_mm) / MAS, (np.arcsin(z) - zeta0) / MAS
