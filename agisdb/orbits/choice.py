"""Which explanation a source gets: a single star, a companion, or one of the rivals of a companion.

First, each must beat the single star by more than chance. Those tests compare ratios of chi-square, so errors
that are all too small make nothing significant. Then the significant ones are ranked by a score: chi-square,
in units of the best reduced one, plus a penalty for their parameters and for any search.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..udfs.orbits.projection import polynomial_chi2
from ..udfs.support.jit import Floats
from . import richer
from .kepler import PERIODS_DAYS
from .model import N_ASTROMETRIC, Fit, fit_terms, linear_fit, scans_of
from .search import COMPANION_BELOW, N_PARAMETERS, Minima, chance_of, chi2_without_outliers, search
from .terms import RIVALS, Keplerian, Pair, Term, Variable
from .terms.term import FOR_A_SEARCH, PER_PARAMETER, Evidence, Light
from .transits import Transits

PLAINLY_SINGLE_ABOVE = 0.02  # The chance of a single star's chi-square.
CURVED_BELOW, RIVAL_BELOW = 3e-5, 1e-5  # The chances of a false acceleration, and of each false rival.
RICHER_BELOW = 1e-3  # That of the gain of one companion's model over a simpler one.
CLOSE_SCORES = 12.0  # Within this, the data do not tell two explanations apart.
ALIAS_SCORES = 9.0
WEAK_GAIN = 200.0  # An alias of a weaker orbit may leave no sign in chi-square.
REVOLUTIONS, FAINTEST_LENS = 3.0, 35.0
COMPANION = "companion"
SIZES = {"7p": 7, "9p": 9, "orbit": N_PARAMETERS}


class Explanation(NamedTuple):
    solution_type: str
    kind: str  # Accelerations and orbits are of one kind, and each rival of its own.
    chi2: float
    n_parameters: int
    penalty: float
    is_significant: bool
    terms: tuple[Term, ...] = ()  # Empty for an acceleration, and for one orbit alone.
    other_period_days: float = np.nan
    is_telling: bool = False  # Whether it casts doubt on any other, whatever its score.


class Verdict(NamedTuple):
    """Under the names of the catalogue, but for the terms."""

    solution_type: str = "5p"
    terms: tuple[Term, ...] = ()
    rival: str | None = None
    rival_delta_chi2: float = np.nan
    flag_rival: bool = False
    second_period: float = np.nan


class Choice(NamedTuple):
    verdicts: list[Verdict]
    minima: Minima  # NaN where no search was made.
    chi2_single: Floats

    @property
    def model(self) -> NDArray[np.str_]:
        return np.array([verdict.solution_type for verdict in self.verdicts], "U12")


class Context(NamedTuple):
    """What is known of the sources beside their transits, by their place."""

    light: Callable[[int], Light | None] = lambda _: None
    has_velocity: Callable[[int], bool] = lambda _: False


def choose(
    transits: Transits,
    periods: tuple[float, float] = PERIODS_DAYS,
    context: Context | None = None,
    *,
    one_companion: bool = False,
) -> Choice:
    """With ``one_companion``, neither richer models nor aliases are looked for."""
    context = context or Context()
    n, (five, seven, nine) = transits.counts, polynomial_chi2(transits.for_kernels()).T
    single = chi2_without_outliers(transits)
    is_curved = chance_of(seven, single, n - 7, 2) < CURVED_BELOW
    is_cubic = chance_of(nine, single, n - 9, 4) < CURVED_BELOW
    is_cubic &= chance_of(nine, seven, n - 9, 2) < RICHER_BELOW
    suspects = np.flatnonzero((special.chdtrc(n - 5, five) < PLAINLY_SINGLE_ABOVE) | is_curved | is_cubic)
    found = np.full((len(Minima._fields), len(n)), np.nan)
    found[:, suspects] = search(transits.take(suspects), periods)
    minima, freedom = Minima(*found), n - N_PARAMETERS
    over_acceleration = np.select(
        [is_cubic, is_curved],
        [chance_of(minima.chi2, nine, freedom, 3), chance_of(minima.chi2, seven, freedom, 5)],
    )
    is_orbit = (minima.false_alarm_probability < COMPANION_BELOW) & (over_acceleration < RICHER_BELOW)
    models = np.select([is_orbit, is_cubic, is_curved], ["orbit", "9p", "7p"], "")
    verdicts = [Verdict()] * len(n)
    for place in suspects.tolist():
        one, own = transits.take([place]), minima.take(np.array([place]))
        model = str(models[place]) or ("orbit" if np.isfinite(own.chi2[0]) else "7p")
        chi2 = {"7p": seven, "9p": nine, "orbit": minima.chi2}[model][place]
        penalty = PER_PARAMETER * (SIZES[model] - N_ASTROMETRIC) + FOR_A_SEARCH * (model == "orbit")
        companion = Explanation(model, COMPANION, chi2, SIZES[model], penalty, bool(models[place]))
        # Many revolutions that leave only noise are no lens, and no weak acceleration could bias their
        # period.
        is_periodic = model == "orbit" and REVOLUTIONS * own.period_days[0] < np.ptp(one.days)
        is_plain = is_periodic and _chance(companion, n[place]) > richer.LOOK_BELOW
        is_plain &= five[place] - chi2 > WEAK_GAIN
        # Whatever a lens could explain, an eccentric orbit explains in good part.
        is_faint = not companion.is_significant and five[place] - minima.chi2[place] < FAINTEST_LENS
        kinds = [kind for kind in RIVALS if kind.TRIALS == 1 or not (is_plain or is_faint)]
        try:
            rivals = list(
                _rivals(
                    kinds, one, single[place], companion, context.light(place), context.has_velocity(place)
                )
            )
            if not (one_companion or is_plain):
                companion = _enriched(one, own, single[place], companion, rivals, periods)
                rivals += list(_beside_one_orbit(one, companion, rivals))
            verdicts[place] = _verdict(
                one, [companion, *rivals], five[place], None if one_companion else periods
            )
        except np.linalg.LinAlgError:  # Its transits hold no five parameters, which its status will say.
            continue
    return Choice(verdicts, minima, five)


def _rivals(
    kinds: list[type[Term]],
    one: Transits,
    chi2_single: float,
    companion: Explanation,
    light: Light | None,
    has_velocity: bool,
) -> Iterator[Explanation]:
    """The best fit of each rival that applies."""
    star, count = linear_fit(one, []), len(one.days)
    evidence = Evidence(
        scans_of(one), np.sqrt(one.weight), star.basis, star.residual, star.linear, light, has_velocity
    )
    unit = _unit_variance([companion], count)
    # Against a companion that is not significant, a rival has to beat the single star by a wide margin.
    to_beat = companion.chi2 if companion.is_significant else min(companion.chi2, star.chi2 - 40 * unit)
    for kind in kinds:
        fits = []
        for term in kind.starts(evidence, to_beat):
            fits.append(fit_terms(one, [term], give_up_above=to_beat + 30 * unit))
            # A further start is for a rival that may win. It cannot, if the companion leaves only noise.
            if len(term.shape) and companion.is_significant and _chance(companion, count) > richer.LOOK_BELOW:
                break
        fits = [fit for fit in fits if np.isfinite(fit.chi2 + fit.penalty) and fit.n_parameters < count]
        if fits:
            fit = min(fits, key=lambda fit: fit.chi2 / unit + fit.penalty)
            # Where the term has lowered the weights, the single star is given the same ones.
            left = fit.chi2 - fit.allowance
            before = min(chi2_single, linear_fit(fit.transits, []).chi2) if fit.allowance else chi2_single
            freedom, added = np.array(count - fit.n_parameters), fit.n_parameters - N_ASTROMETRIC
            is_significant = bool(
                kind.TRIALS * chance_of(np.array(left), np.array(before), freedom, added) < RIVAL_BELOW
            )
            is_telling = is_significant and 1 - left / before > kind.TELLING_SHARE
            yield _explanation(kind.NAME, fit, is_significant)._replace(is_telling=is_telling)


def _explanation(name: str, fit: Fit, is_significant: bool) -> Explanation:
    return Explanation(name, name, fit.chi2, fit.n_parameters, fit.penalty, is_significant, fit.terms)


def _beside_one_orbit(
    one: Transits, companion: Explanation, rivals: list[Explanation]
) -> Iterator[Explanation]:
    """The rivals of a second orbit or an acceleration: a pair or a variable star beside the other orbit.

    No source is given such a model, so they can only cast doubt.
    """
    orbits = [term for term in companion.terms if isinstance(term, Keplerian)]
    for orbit, rival in product(orbits, rivals):
        if rival.kind in (Pair.NAME, Variable.NAME):
            yield _explanation(
                rival.kind, fit_terms(one, [orbit, *rival.terms], give_up_above=2 * companion.chi2), False
            )


def _chance(explanation: Explanation, count: int) -> float:
    """That the stated errors give so large a chi-square."""
    return float(special.chdtrc(count - explanation.n_parameters, explanation.chi2))


def _unit_variance(explanations: list[Explanation], count: int) -> float:
    return max(1.0, min(each.chi2 / max(count - each.n_parameters, 1) for each in explanations))


def _enriched(
    one: Transits,
    minima: Minima,
    chi2_single: float,
    companion: Explanation,
    rivals: list[Explanation],
    periods: tuple[float, float],
) -> Explanation:
    """The companion's model with a second orbit or an acceleration, if the transits need that.

    ``chi2_single`` is that of a single star without its outliers, which two orbits could otherwise explain.
    """
    count, is_orbit = len(one.days), companion.solution_type == "orbit" and companion.is_significant
    fits_well = [each for each in rivals if each.is_significant] + [companion] * (not is_orbit)
    if not companion.is_significant:
        fits_well.append(Explanation("5p", "single", chi2_single, N_ASTROMETRIC, 0.0, True))
    if np.isnan(minima.chi2[0]) or any(_chance(each, count) > PLAINLY_SINGLE_ABOVE for each in fits_well):
        return companion
    fit, cost, other_period = richer.richest(one, minima, periods)
    if len(fit.terms) == 1:
        return companion._replace(other_period_days=other_period) if is_orbit else companion
    penalty = fit.terms[0].penalty(fit.amplitudes[0]) + cost
    found = Explanation(
        "orbit", COMPANION, fit.chi2, fit.n_parameters, penalty, True, fit.terms, other_period
    )
    unit = _unit_variance([found], count)
    is_better = found.chi2 / unit + found.penalty < companion.chi2 / unit + companion.penalty
    is_better &= (chi2_single - found.chi2) / unit > found.penalty + CLOSE_SCORES
    return found if is_better else companion


def _verdict(
    one: Transits, explanations: list[Explanation], chi2_single: float, periods: tuple[float, float] | None
) -> Verdict:
    """With ``periods``, it also looks below them."""
    count = len(one.days)
    unit = _unit_variance(explanations, count)

    def score(each: Explanation) -> float:
        return each.chi2 / unit + each.penalty

    star = Explanation("5p", "single", chi2_single, N_ASTROMETRIC, 0.0, True)
    best = min((each for each in explanations if each.is_significant), key=score, default=star)
    is_orbit = best.solution_type == "orbit"
    verdict = Verdict(best.solution_type, best.terms, second_period=best.other_period_days)
    others = [each for each in explanations if each.kind != best.kind]
    if others and best is not star:
        rival = min(others, key=lambda each: (not each.is_telling, score(each)))
        is_close = rival.is_telling or bool(score(rival) - score(best) < CLOSE_SCORES)
        verdict = verdict._replace(
            rival=rival.solution_type, rival_delta_chi2=rival.chi2 - best.chi2, flag_rival=is_close
        )
    is_weak = best is not star and chi2_single - best.chi2 < WEAK_GAIN * unit
    is_weak |= len(best.terms) > 1  # Two orbits can also mimic one of half their period.
    is_poor = _chance(best, count) < (richer.LOOK_BELOW if is_orbit else richer.PLAINLY_POOR_BELOW)
    if periods and (is_weak or is_poor) and (short := richer.below_the_range(one, periods)):
        unit = min(unit, max(1.0, short.chi2[0] / (count - N_PARAMETERS)))
        own = short.chi2[0] / unit + PER_PARAMETER * (N_PARAMETERS - N_ASTROMETRIC) + FOR_A_SEARCH
        is_same = is_orbit and short.period_days[0] > 0.999 * periods[0]
        if (
            short.false_alarm_probability[0] < 10 * COMPANION_BELOW
            and own < score(best) + ALIAS_SCORES
            and not is_same
        ):
            verdict = verdict._replace(second_period=float(short.period_days[0]))
    return verdict
