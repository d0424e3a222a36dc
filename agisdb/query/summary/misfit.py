"""Whether a fit is far worse than its stated errors, and why that may be.

Robust weights bring any misfit to one, by excess noise and by rejection. So the residuals are held against
the stated uncertainties alone, and the rejected observations and the attitude's excess noise are looked at.
"""

from collections.abc import Iterator

import numpy as np

from ...engine.flat import read_flat
from ...models.sources import column
from ...solver.weights import noise
from ...store.state import State
from .figures import Sample

FAR_WORSE = 2.0  # times the stated uncertainties
GROSS = 1000.0  # no star and no fault of a detector does this to the typical source
MOST_REJECTED = 0.25
FEWEST_SOURCES = 10  # a few may well be binaries, all of them
BRIGHT_SHARE = 0.1
SETTLED = 10  # iterations, after which a gross misfit is not that of the start values


def misfit_caution(state: State, sample: Sample) -> str | None:
    if not len(sample.uwe):
        return "No source has a solution. The column status of the view catalogue gives each one's cause."
    symptoms = list(_symptoms(state, sample))
    if not symptoms:
        return None
    worst, said = max(ratio for ratio, _ in symptoms), ", and ".join(text for _, text in symptoms)
    if len(sample.uwe) < FEWEST_SOURCES and worst < GROSS:
        return None
    return f"The fit is far worse than its errors: {said}. {_likely_cause(state, sample, worst)}"


def _symptoms(state: State, sample: Sample) -> Iterator[tuple[float, str]]:
    typical, bright = float(np.median(sample.uwe)), _uwe_of_the_brightest(sample)
    if typical > FAR_WORSE:
        yield typical, f"the unit-weight error is {typical:.3g}, where 1 is right"
    elif bright > FAR_WORSE:
        yield bright, f"the brightest tenth of the sources have a unit-weight error of {bright:.3g}"
    elif (across := _misfit_across_scan(state, sample)) > FAR_WORSE:
        yield across, f"residuals across scan are {across:.3g} times their stated uncertainties"
    kept = column(sample.fits, "n_good_obs_al") / np.maximum(column(sample.fits, "n_obs_al"), 1)
    if state.is_mission and (rejected := 1 - float(np.mean(kept))) > MOST_REJECTED:
        yield FAR_WORSE, f"{100 * rejected:.0f} % of the observations are rejected"


def _uwe_of_the_brightest(sample: Sample) -> float:
    """They are the best measured, and show a misfit that the noise of the others hides."""
    count = int(BRIGHT_SHARE * np.isfinite(sample.magnitude).sum())
    brightest = np.argsort(sample.magnitude, kind="stable")[:count]
    return float(np.median(sample.uwe[brightest])) if count >= FEWEST_SOURCES else 0.0


def _misfit_across_scan(state: State, sample: Sample) -> float:
    counts = column(sample.fits, "n_obs_ac")
    if not state.is_mission or not counts.any():
        return 0.0
    if state.notes["solution"]["weights"] == "formal":
        chi2 = np.maximum(column(sample.fits, "objective") - column(sample.fits, "chi2_al"), 0)
        return float(np.sqrt(np.median(chi2[counts > 0] / counts[counts > 0])))
    excess_mas = max(_attitude_noise_mas(state)[1:])
    if not excess_mas:
        return 0.0
    stated_mas = column(read_flat(state.partitions[0], ["sigma_ac"]), "sigma_ac", np.inf)
    stated_mas = stated_mas[np.isfinite(stated_mas)]
    return float(np.hypot(1, excess_mas / np.median(stated_mas))) if len(stated_mas) else 0.0


def _attitude_noise_mas(state: State) -> list[float]:
    """The median over time: along scan, and across scan in each field."""
    table = state.tables["attitude_noise"]
    parts = zip(noise.columns(table, "variance").T, noise.columns(table, "n_obs").T, strict=True)
    return [float(np.sqrt(np.median(variance[n > 0]))) if n.any() else 0.0 for variance, n in parts]


def _likely_cause(state: State, sample: Sample, ratio: float) -> str:
    history = state.tables["iterations"].select(["blocks", "weights", "stop_reason"]).to_pylist()
    last, ever_solved = history[-1], set("".join(row["blocks"] for row in history))
    if last["stop_reason"] == "not converged":
        return "The solve has not converged, so this may be its doing and not the model's."
    if state.is_mission and "A" not in ever_solved and ratio < GROSS:
        return "The attitude has not been solved: add A to the blocks."
    cause = _fault_of_a_mission(state, sample, ratio) if state.is_mission else _fault_of_epochs(state, ratio)
    if ratio < GROSS and "C" not in ever_solved and any(not e.frozen for e in state.settings.calibration):
        cause = "The calibration has not been solved: add C to the blocks."
    elif ratio < GROSS and last["weights"] == "formal":
        cause += " If there are outliers, solve with the weights decay."
    if last["stop_reason"] == "converged" or (ratio >= GROSS and len(history) >= SETTLED):
        return cause
    if ratio >= GROSS:
        return f"The solve has only begun, so go on with it. If the misfit stays: {cause}"
    return "The solve has not converged yet: go on with it, and look again."


def _fault_of_a_mission(state: State, sample: Sample, ratio: float) -> str:
    if ratio >= GROSS:
        return (
            "The instrument's geometry is probably wrong. Check instrument.basic_angle_deg and the rest of "
            "[instrument], and in imported data the CCDs' positions, the times and the sigmas' unit (mas)."
        )
    of_attitude = _attitude_noise_mas(state)[0]
    of_sources = float(np.sqrt(np.median(column(sample.fits, "excess_variance"))))
    excess = (
        f"Excess noise hides it: {of_attitude:.3g} mas in the attitude, {of_sources:.3g} mas in the sources. "
    )
    return excess * bool(of_attitude or of_sources) + (
        "The model probably lacks a calibration effect (see the recipes residuals_by_ccd and "
        "residuals_by_colour), or the attitude needs a shorter attitude.knot_interval_s "
        "(residuals_by_time), or the stated uncertainties are too small."
    )


def _fault_of_epochs(state: State, ratio: float) -> str:
    if ratio >= GROSS:
        return "A column probably has the wrong unit or meaning: check the centroids, errors and scan angles."
    other = "The sources may be binaries (try the model auto)"
    if state.has("orbits"):
        other = "The stated errors may be too small (try --jitter)"
    return f"{other}, or the data need a calibration effect or an attitude correction (the blocks C and A)."
