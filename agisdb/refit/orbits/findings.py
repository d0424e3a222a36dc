"""What a table of orbits may hide from its reader, with the cause and the cure."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import special

from ...models.catalogue_columns import Flags, floats, stated
from ...models.units import AU_PER_YEAR_KM_S, MAS
from ...orbits.joint.velocities import SCATTERED_ABOVE, SCATTERED_BELOW
from ...orbits.posterior.columns import EVIDENT_ABOVE, POOR_BELOW_ESS
from ...orbits.search import COMPANION_BELOW, MIN_TRANSITS
from ...orbits.terms import RIVALS
from ...priors.catalogue import TYPICAL_SPEED_KM_S
from ..linear import POOR_FIT_ABOVE, POOR_GOF_ABOVE
from .options import OrbitOptions

TOO_GOOD_BELOW = 1e-3  # the reduced chi-square of the velocities
VAGUE_BELOW = 3.0  # significance
STELLAR_ABOVE = 0.003  # A mass function, in solar masses, from which a companion's light may matter.
CLOSED_BELOW_DAYS = 1000.0  # An acceleration cannot pass for an orbit that the mission sees twice.
NOISE_ABOVE = 0.05  # A false-alarm probability.
UNIT_SLIP = 1000.0, 4.0  # the ratio of m/s and km/s, and the factor within which it is recognised

Tally = dict[str, tuple[int, int]]  # for each kind of doubt, the number of sources and the first of them


def _flag(catalogue: pa.Table, name: str) -> Flags:
    return catalogue[name].fill_null(False).to_numpy()


def _of_velocities(catalogue: pa.Table, epoch_rv: pa.Table) -> list[tuple[Flags, str]]:
    differs, ratio = _flag(catalogue, "flag_rv_amplitude"), floats(catalogue, "rv_amplitude_ratio")
    slip, slack = UNIT_SLIP
    too_large, too_small = differs & (ratio > slip / slack), differs & (ratio < slack / slip)
    loose = "Their scale was left free (flag_rv_amplitude, rv_amplitude_ratio)."
    listed = pc.is_in(catalogue["source_id"], epoch_rv["source_id"]).to_numpy()
    is_misfit, count = _flag(catalogue, "flag_rv_misfit"), floats(catalogue, "rv_n_obs")
    freedom = count - pc.list_value_length(catalogue["rv_zero_points"]).to_numpy()
    chi2 = floats(catalogue, "rv_chi2")
    is_scattered = (special.chdtrc(freedom, chi2) < SCATTERED_BELOW) & (chi2 > SCATTERED_ABOVE * freedom)
    return [
        (
            is_scattered & (freedom >= 3) & ~is_misfit & ~(floats(catalogue, "rv_jitter") > 0),
            "the radial velocities scatter about the orbit by more than their errors (rv_chi2), so the "
            "elements may be off by more than theirs. The cause may be a second companion, invalid "
            "rows, or spectrographs that no column `instrument` tells apart. --jitter allows for more noise.",
        ),
        (
            too_large,
            "the radial velocities vary about 1000 times more than the orbit implies, so they are probably "
            f"in m/s and not km/s. {loose} If so, add --column 'radial_velocity=[m/s]'.",
        ),
        (
            too_small,
            "the radial velocities vary about 1000 times less than the orbit implies: they may be in km/s, "
            f"but declared as m/s. {loose}",
        ),
        (
            differs & ~too_small & (ratio < 1) & ~is_misfit,
            "the radial velocities vary by less than the orbit and parallax imply, which a faint "
            f"companion's light cannot cause. The lines may be blended, or be those of another star. {loose}",
        ),
        (
            differs & ~too_large & (ratio >= 1) & ~is_misfit,
            "the radial velocities vary by more than the orbit and parallax imply. The "
            f"companion may be luminous, or the velocities not in km/s. {loose} For the companion's mass, "
            f"take mass_function_primary, which rests on the velocities and the inclination.",
        ),
        (
            is_misfit,
            "the radial velocities do not follow the astrometric orbit, so the elements are unreliable "
            "(flag_rv_misfit). Their time scale may be wrong: obs_time_rv is the barycentric Julian date "
            "minus 2455197.5. If it is right, their errors may be too small (see --jitter), they may mix "
            "spectrographs that no column `instrument` tells apart, or there is a third body.",
        ),
        (
            (freedom >= 3) & (chi2 < TOO_GOOD_BELOW * freedom),
            "the radial velocities scatter far less than their errors, and so count for little. If the "
            "errors are in m/s, add --column 'radial_velocity_error=[m/s]'.",
        ),
        (
            listed
            & catalogue["rv_n_obs"].is_null().to_numpy()
            & catalogue["solution_type"].is_valid().to_numpy()
            & ~stated(catalogue, "posterior_ess"),
            "the astrometry shows no orbit, so the radial velocities are not used. "
            "--model orbit fits one anyway.",
        ),
    ]


def _of_rivals(catalogue: pa.Table) -> list[tuple[Flags, str]]:
    types, rivals = (catalogue[name].fill_null("").to_numpy() for name in ("solution_type", "rival"))
    is_close, is_single = _flag(catalogue, "flag_rival"), np.isin(types, ["", "5p", "6p"])
    n_fluxes, n_transits = (
        floats(catalogue, "n_transits_with_flux"),
        floats(catalogue, "astrometric_matched_transits"),
    )
    is_rival = np.isin(types, [kind.NAME for kind in RIVALS])
    return [
        *(
            (
                is_close & ~is_rival & (rivals == kind.NAME),
                f"{kind.DESCRIPTION} fits nearly as well as the companion (flag_rival), so there may be no "
                f"companion.",
            )
            for kind in RIVALS
        ),
        (
            is_close & is_rival,
            "another explanation fits nearly as well as that in solution_type (rival, flag_rival).",
        ),
        (
            _flag(catalogue, "variability_untested"),
            "the orbit is a line on the sky, as the shift of a variable star with a neighbour would be. "
            "Variability is untested (variability_untested): give precise fluxes with --epoch-photometry.",
        ),
        (
            (n_fluxes == 0) & (types != ""),
            "--epoch-photometry has no row that matches a transit, so variability is untested. The sources "
            "are fitted without it. Both tables need the same source_id and transit_id.",
        ),
        (
            (n_fluxes > 0) & (n_fluxes < np.where(is_single, 0.5, 0.9) * n_transits),
            "--epoch-photometry lacks some of the transits (n_transits_with_flux). Variability is tested on "
            "the others, and a solution of the type variable leaves those out.",
        ),
    ]


def _of_prior(catalogue: pa.Table) -> list[tuple[Flags, str]]:
    return [
        (
            _flag(catalogue, "flag_prior_only"),
            "the companion shows only against the prior (flag_prior_only). A false match, or a wrong epoch, "
            "frame or error in the prior, would look the same.",
        ),
        (
            (floats(catalogue, "prior_dof") == 0) & stated(catalogue, "n_parameters"),
            "the prior is not used, since the model is a rival or has two companions (prior_dof is 0). "
            "--model orbit uses it, for one companion.",
        ),
    ]


def _of_posterior(catalogue: pa.Table) -> list[tuple[Flags, str]]:
    ess, evidence = floats(catalogue, "posterior_ess"), floats(catalogue, "log_bayes_factor")
    chance, heaviest = floats(catalogue, "false_alarm_probability"), floats(catalogue, "mass_function_p84")
    return [
        (
            ess == 0,
            f"there is no posterior (posterior_ess is 0). It needs {MIN_TRANSITS} transits that tell the "
            f"five parameters apart, and some orbit within --periods and --sizes that comes near the data.",
        ),
        (
            (ess > 0) & _flag(catalogue, "flag_posterior_poor"),
            f"the posterior has under {POOR_BELOW_ESS:g} effective samples (flag_posterior_poor), so its "
            "percentiles and evidence may be wrong. The data may not fit within --periods and --sizes. If "
            "they do, narrow --periods, or try another --seed.",
        ),
        (
            _flag(catalogue, "flag_posterior_at_limit"),
            "the posterior reaches a limit of --periods or --sizes (flag_posterior_at_limit), so its "
            "percentiles and the mass depend on that limit. Widen it to what you think possible.",
        ),
        (
            (evidence > EVIDENT_ABOVE) & (chance > NOISE_ABOVE) & catalogue["rv_n_obs"].is_null().to_numpy(),
            "log_bayes_factor speaks for an orbit, but false_alarm_probability does not. The first trusts "
            "the errors, so excess noise or a bad transit can deceive it: try --jitter or --weights decay.",
        ),
        (
            _flag(catalogue, "flag_posterior_misfit"),
            "no orbit fits both the radial velocities and the astrometry (flag_posterior_misfit), so the "
            "posterior is wrong. The cause may be activity or a further companion (see --jitter), or "
            "spectrographs that no column `instrument` tells apart.",
        ),
        (
            _flag(catalogue, "posterior_rv_tied") & ~(chance < COMPANION_BELOW) & (heaviest > STELLAR_ABOVE),
            "the posterior takes the companion to be dark (posterior_rv_tied), since the astrometry cannot "
            "measure its light. It may be a star, and if it has light its mass and inclination are wrong.",
        ),
    ]


def _of_perspective(catalogue: pa.Table, options: OrbitOptions) -> list[tuple[Flags, str]]:
    """Only the choice of auto allows for an unknown velocity.

    The parallax's error stands in for that of an acceleration, which is of about the same size.
    """
    motion = np.hypot(floats(catalogue, "pmra"), floats(catalogue, "pmdec"))
    parallax = floats(catalogue, "parallax")
    acceleration = 2 * motion * parallax * MAS * TYPICAL_SPEED_KM_S / AU_PER_YEAR_KM_S
    is_exposed = ~stated(catalogue, "radial_velocity") & (acceleration > floats(catalogue, "parallax_error"))
    is_plain = floats(catalogue, "false_alarm_probability") < COMPANION_BELOW
    is_exposed &= ~(is_plain & (floats(catalogue, "period") < CLOSED_BELOW_DAYS))
    return [
        (
            is_exposed & (stated(catalogue, "posterior_ess") | (options.model == "orbit")),
            "the star is near and fast, and has no systemic velocity. Its perspective acceleration can "
            "pass for a companion, or bias a long orbit: give --radial-velocities.",
        )
    ]


def doubts(catalogue: pa.Table, options: OrbitOptions, epoch_rv: pa.Table | None = None) -> list[str]:
    return worded([tally(catalogue, options, epoch_rv)])


def tally(catalogue: pa.Table, options: OrbitOptions, epoch_rv: pa.Table | None) -> Tally:
    chance = floats(catalogue, "false_alarm_probability")
    is_real, scatter = chance < COMPANION_BELOW, floats(catalogue, "uwe")
    is_poor = (scatter > POOR_FIT_ABOVE) & (floats(catalogue, "gof") > POOR_GOF_ABOVE)
    has_excess = floats(catalogue, "astrometric_excess_noise") > 0
    is_unbounded = _flag(catalogue, "flag_period_unbounded") | _flag(catalogue, "flag_eccentricity_unbounded")
    is_misfit, is_below = (
        _flag(catalogue, "flag_rv_misfit"),
        floats(catalogue, "second_period") < options.periods[0],
    )
    cure = (
        " The posterior's percentiles allow for that."
        if options.posterior
        else " --posterior allows for that."
    )
    kinds = [
        *_of_rivals(catalogue),
        *_of_prior(catalogue),
        *_of_perspective(catalogue, options),
        *(_of_posterior(catalogue) if options.posterior else []),
        (
            _flag(catalogue, "flag_poor_fit") & ~is_misfit & ~is_below & ~(chance >= COMPANION_BELOW),
            "the model leaves structure in the transits' residuals (flag_poor_fit), so its parameters may "
            "be off by more than their errors. The cause may be bad transits (see --weights decay), a "
            "further companion, or a neighbour.",
        ),
        (
            is_below,
            f"an orbit of under {options.periods[0]:g} days fits as well or better (flag_period_ambiguous, "
            "second_period), and the solution may be its alias. Lower the shortest of --periods.",
        ),
        (
            _flag(catalogue, "flag_period_unbounded_2")
            | _flag(catalogue, "flag_eccentricity_unbounded_2")
            | _flag(catalogue, "flag_period_ambiguous_2"),
            "the period or the eccentricity of the second orbit is in doubt, and so are its other elements "
            "(the flags that end in _2).",
        ),
        (
            (chance >= COMPANION_BELOW) & catalogue["rv_n_obs"].is_null().to_numpy(),
            f"the orbit may be noise: false_alarm_probability is above {COMPANION_BELOW:g}. "
            "--model auto keeps only significant orbits.",
        ),
        (
            is_real & is_poor & ~has_excess & ~is_misfit & ~_flag(catalogue, "flag_poor_fit"),
            f"uwe about the orbit is above {POOR_FIT_ABOVE}, so the errors are too small. "
            "--jitter allows for more noise, and --weights decay for outliers.",
        ),
        (
            is_real & has_excess & (options.weights == "archive" and not options.jitter),
            "the archive's excess noise contains the orbit, so the errors are too large. "
            "Leave out --weights.",
        ),
        (
            is_real & _flag(catalogue, "flag_period_ambiguous") & ~is_below,
            "another period fits nearly as well, or better if there is a further companion "
            "(flag_period_ambiguous, second_period).",
        ),
        (
            is_real & _flag(catalogue, "flag_period_unbounded"),
            "the data do not bound the period within --periods, so the elements and their errors are "
            "unreliable (flag_period_unbounded)." + cure,
        ),
        (
            is_real & _flag(catalogue, "flag_eccentricity_unbounded"),
            "the eccentricity may be near 1, and the orbit's size far too large "
            "(flag_eccentricity_unbounded)." + cure,
        ),
        (
            is_real & ~is_unbounded & (floats(catalogue, "significance") < VAGUE_BELOW),
            f"the orbit's size is hardly known (significance below {VAGUE_BELOW:g}), and the errors are only "
            "rough. If the period is near a year, the parallax is as doubtful." + cure,
        ),
        *([] if epoch_rv is None else _of_velocities(catalogue, epoch_rv)),
    ]
    ids = catalogue["source_id"]
    return {text: (int(np.sum(flags)), pc.min(ids.filter(flags)).as_py()) for flags, text in kinds}


def worded(tallies: Iterable[Tally]) -> list[str]:
    """One line for each kind of doubt, from the tallies of a catalogue's parts."""
    parts, lines = list(tallies), []
    for text in dict.fromkeys(text for part in parts for text in part):
        if found := [part[text] for part in parts if part.get(text, [0])[0]]:
            count, first = sum(each[0] for each in found), min(each[1] for each in found)
            which = f"source {first}" if count == 1 else f"{count:,} sources, such as {first}"
            lines.append(f"For {which}, {text}")
    return lines
