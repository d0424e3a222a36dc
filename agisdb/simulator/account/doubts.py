"""Settings of a simulation that are ignored, or do not suit its scale."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ...advice import flattened, outside_the_mission, stray_knots
from .. import focal_plane
from ..recipe import Recipe
from ..settings import PAPER_NOISE

AGREEMENT = 0.01
SAME_EXPOSURE = 0.02  # which is 1 % in the noise
# A setting, and the one that must be on for it to count.
_NEEDS = {
    "gates.thresholds": "gates.enabled",
    "gates.fuzz_mag": "gates.enabled",
    "outliers.sigmas": "outliers.fraction",
    "excess_noise.mas": "excess_noise.fraction",
    "binaries.semi_major_axis_mas": "binaries.fraction",
    "binaries.period_days": "binaries.fraction",
    "forecast_losses": "lost_transits",
    "dead_stretch_days": "dead_time",
    "reference_error_mas": "quasar_fraction",
}


def doubts(recipe: Recipe, changes: Mapping[str, Any]) -> Iterator[str]:
    """Of the user's own settings, ``changes``."""
    given = flattened(changes)
    yield from _ignored(recipe, given)
    yield from list(_unscaled(recipe, given)) or _exposure(recipe)
    yield from outside_the_mission(recipe.settings)
    yield from stray_knots(recipe.settings, changes)


def _ignored(recipe: Recipe, given: Mapping[str, Any]) -> Iterator[str]:
    simulation, used = recipe.simulation, flattened(recipe.simulation.model_dump())
    causes = {
        name: f"it needs simulation.{switch}, which is off"
        for name, switch in _NEEDS.items()
        if not used[switch]
    }
    for name, stronger in (
        ("start_year", "mission.start_tcb_ns"),
        ("years", "mission.end_tcb_ns"),
        ("field_size", "instrument.focal_length_m"),
        ("sources_at_full_scale", "simulation.scale"),
    ):
        if given.get(stronger) is not None:
            causes[name] = f"{stronger} takes its place"
    if simulation.window_edges:
        causes.pop("gates.fuzz_mag", None)
    if simulation.sky_file:
        causes["acceleration_mas_yr"] = "the table's proper motions are used as they stand"
    if not simulation.noise:
        causes["noise_factor"] = "it needs simulation.noise, which is off"
    if not simulation.scan.is_scalable:
        law = "an attitude_file" if simulation.scan.attitude_file else "the real scanning law"
        causes["sources_at_full_scale"] = f"{law} is never scaled"
    if simulation.ccds_file:
        causes |= dict.fromkeys(("ccd_rows", "af_strips"), "simulation.ccds_file takes its place")
    if simulation.calibration_rms_mas and simulation.inject is not None:
        causes["calibration_rms_mas"] = "simulation.inject takes its place; give the effects an rms there"
    elif simulation.calibration_rms_mas and not recipe.injections:
        causes["calibration_rms_mas"] = "no solved [[calibration]] effect has a Legendre basis"
    for name, cause in causes.items():
        if f"simulation.{name}" in given:
            yield f"simulation.{name} is ignored: {cause}"
    for number, stretch in enumerate(simulation.jitter, 1):
        if not (stretch.al_mas or stretch.ac_mas):
            yield f"simulation.jitter[{number}] does nothing: give it al_mas or ac_mas"


def _unscaled(recipe: Recipe, given: Mapping[str, Any]) -> Iterator[str]:
    scale, instrument = recipe.scale, recipe.settings.instrument
    suited = {
        "focal_length_m": focal_plane.FOCAL_LENGTH_MM
        / 1000
        * math.sqrt(scale)
        / recipe.simulation.field_size,
        "scan_rate_arcsec_s": 3600 * math.degrees(recipe.law.spin_rad_s),
    }
    for name, value in suited.items():
        stated = getattr(instrument, name) if f"instrument.{name}" in given else None
        if scale < 1 and stated and not math.isclose(stated, value, rel_tol=AGREEMENT):
            yield (
                f"instrument.{name} = {stated:g} is used unscaled, but the mission is scaled by {scale:.3g}, "
                f"which calls for {value:.4g}. Leave it out, or set simulation.scale = 1"
            )


def _exposure(recipe: Recipe) -> Iterator[str]:
    """The spin and the focal length set the exposure. The CCDs' clock and the noise must go with it."""
    simulation, exposure_s, gaia_s = recipe.simulation, recipe.exposure_s, focal_plane.GAIA_EXPOSURE_S
    is_gaias = simulation.noise_exposure_s is None and simulation.noise_curve == PAPER_NOISE
    if is_gaias and not math.isclose(exposure_s, gaia_s, rel_tol=SAME_EXPOSURE):
        yield (
            f"this spin and field give an exposure of {exposure_s:.3g} s, but the noise curve is Gaia's, for "
            f"{gaia_s:.3g} s: photon noise would be {math.sqrt(gaia_s / exposure_s):.2f} times as large. "
            f"Set simulation.noise_exposure_s = {gaia_s:.3g} to scale it, or give your own noise_curve"
        )
    spin, clock = 3600 * math.degrees(recipe.law.spin_rad_s), recipe.settings.instrument.scan_rate_arcsec_s
    if clock and not math.isclose(clock, spin, rel_tol=AGREEMENT):
        yield (
            f"the CCDs are clocked for instrument.scan_rate_arcsec_s = {clock:g}, but the spin is "
            f"{spin:.6g}: images would trail by {abs(clock - spin) * exposure_s:.3g} arcsec, which the noise "
            "curve ignores. Leave the scan rate out, or change simulation.scan.spin_arcsec_s with it"
        )


def beyond_formal_errors(recipe: Recipe) -> Iterator[str]:
    """The settings that are on, and add errors which the stated uncertainties do not hold."""
    simulation = recipe.simulation
    if simulation.noise_factor != 1:
        yield "noise_factor"
    if simulation.gamma != recipe.settings.globals.gamma and simulation.gamma != 1:
        yield "gamma"
    yield from (
        name for name in ("outliers", "excess_noise", "binaries") if getattr(simulation, name).fraction
    )
    others = ("inject", "jitter", "attitude_noise", "wobble", "hit", "clank")
    yield from (name for name in others if getattr(simulation, name))
