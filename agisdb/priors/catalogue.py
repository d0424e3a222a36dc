"""A prior's rows, which sources they are of, and what the user is told of the match."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import special

from ..config import Mission
from ..errors import InputError
from ..models.catalogue_columns import floats, stated, with_floats
from ..models.propagation import AU_YR_KM_S
from ..models.sphere import triad
from ..models.units import MAS, YEAR_NS, year_to_ns
from ..udfs.support.jit import Ints
from .equations import is_measured

# A match may be this far off, and further by as much as the fastest star can have moved.
FARTHEST_ARCSEC, FASTEST_ARCSEC_YR = 60.0, 11.0
TYPICAL_SPEED_KM_S = 30.0
OTHER_MAGNITUDE = 0.7
FAR_WORSE, FEWEST_SOURCES = 2.0, 10  # the first is in stated errors
FALSE_ALARM = 1e-4  # The chance that any source of a sound catalogue is said to disagree.
OTHER_IDENTIFIERS = "Identifiers differ between missions and data releases: cross-match the prior first."

Tally = Counter[str]


@dataclass(frozen=True, eq=False)
class Prior:
    name: str
    rows: pa.Table  # by source_id; each measures something
    doubts: tuple[str, ...]  # of the table itself; they matter only once it matches

    def places_of(self, sources: pa.Table) -> Ints:
        """Their rows, or -1."""
        own, wanted = self.rows["source_id"].to_numpy(), sources["source_id"].to_numpy()
        places = np.minimum(np.searchsorted(own, wanted), len(own) - 1)
        return np.where(own[places] == wanted, places, -1)

    def of(self, sources: pa.Table, ref_epoch: float) -> pa.Table:
        """A row for each source, null but for its source_id where there is none.

        ``years`` is its epoch less ``ref_epoch``.
        A position loses its errors where epoch astrometry has no reference point to compare it with.
        """
        places, wanted = self.places_of(sources), sources["source_id"]
        found = self.rows.take(pa.array(places, mask=places < 0))
        years = floats(found, "ref_epoch") - ref_epoch
        ours = triad(*(floats(sources, name, floats(sources, f"{name}0")) for name in ("ra", "dec")))[2]
        chord = np.linalg.norm(ours - triad(floats(found, "ra"), floats(found, "dec"))[2], axis=1)
        apart_deg = 2 * np.degrees(np.arcsin(np.minimum(chord / 2, 1)))
        for row in np.flatnonzero(3600 * apart_deg > FARTHEST_ARCSEC + FASTEST_ARCSEC_YR * np.abs(years))[:1]:
            raise InputError(
                f"{self.name}: source {wanted[row]} is {apart_deg[row]:.3g} degrees from the source that has "
                "this source_id here. Check the cross-match, and that ra and dec are in degrees"
            )
        lost = np.where(np.isnan(ours).any(axis=1), np.nan, 1.0)
        errors = {name: lost * floats(found, name) for name in ("ra_error", "dec_error")}
        found = with_floats(found, errors | {"years": years})
        return found.set_column(found.column_names.index("source_id"), "source_id", wanted)

    def refuse_if_unmatched(self, counts: Tally, cure: str = OTHER_IDENTIFIERS) -> None:
        if not counts["matched"]:
            raise InputError(
                f"{self.name}: the prior matches none of the {counts['sources']:,} sources by "
                f"source_id (its first is {self.rows['source_id'][0]}). {cure}"
            )

    def announce(self, counts: Tally, cure: str = OTHER_IDENTIFIERS) -> None:
        self.refuse_if_unmatched(counts, cure)
        log = logging.getLogger("agisdb")
        message = f"{self.name} gives a prior to {counts['matched']:,} of the {counts['sources']:,} sources."
        if 2 * counts["matched"] < min(counts["sources"], len(self.rows)):
            log.warning(f"{message} Most of its rows match none. {cure}")
        else:
            log.info(message)
        for doubt in (*self.doubts, *_doubts(counts, cure)):
            log.warning(f"{self.name}: {doubt}")


def tally(rows: pa.Table, sources: pa.Table, mission: Mission) -> Tally:
    """Of the result of ``Prior.of``."""
    epoch_ns = year_to_ns(mission.ref_epoch) + YEAR_NS * floats(rows, "years")
    years, measured, is_matched = floats(rows, "years"), is_measured(rows), stated(rows, "years")
    motion = np.hypot(floats(rows, "pmra"), floats(rows, "pmdec"))
    drift_mas = TYPICAL_SPEED_KM_S / AU_YR_KM_S * floats(rows, "parallax") * MAS * motion * years**2
    has_speed = stated(rows, "radial_velocity") | stated(sources, "radial_velocity")
    brighter = floats(rows, "phot_g_mean_mag") - floats(sources, "phot_g_mean_mag")
    flags = {
        "matched": is_matched,
        "without position": is_matched & ~stated(sources, "ra") & ~stated(sources, "ra0"),
        "concurrent": measured[:, 2:].all(axis=1)
        & (mission.start_tcb_ns < epoch_ns)
        & (epoch_ns < mission.end_tcb_ns),
        "without speed": ~has_speed & (drift_mas > floats(rows, "ra_error")),
        "other magnitude": np.abs(brighter) > OTHER_MAGNITUDE,
    }
    return Counter({name: int(each.sum()) for name, each in flags.items()} | {"sources": len(sources)})


def summed(parts: Iterable[Tally]) -> Tally:
    return sum(parts, Counter[str]())


def _doubts(counts: Tally, cure: str) -> Iterator[str]:
    if 2 * counts["concurrent"] > counts["matched"]:
        yield (
            "its epoch lies among the observations. If it was made from some of them, as an earlier release "
            "of the same mission is, they count twice, and the errors are too small."
        )
    if 2 * counts["other magnitude"] > counts["matched"]:
        yield (
            f"most of its magnitudes differ from those of their sources by more than {OTHER_MAGNITUDE}, "
            f"so they may be other stars. {cure}"
        )
    if count := counts["without position"]:
        yield f"{count:,} sources have no ra0 and dec0, so their prior's position is not used."
    if count := counts["without speed"]:
        yield (
            f"{count:,} near, fast stars have no radial velocity, and {TYPICAL_SPEED_KM_S:g} km/s would move "
            "them by more than the prior's error, as a companion would. Give it radial_velocity and "
            f"radial_velocity_error: 0 and {TYPICAL_SPEED_KM_S:g} where they are unknown."
        )


def disagreement_caution(catalogue: pa.Table) -> str | None:
    """If most sources disagree, the prior is probably at fault. If some do, they may have companions."""
    compared = catalogue.filter(floats(catalogue, "prior_dof", 0) > 0)
    chi2, freedom = floats(compared, "prior_chi2"), floats(compared, "prior_dof")
    if not len(chi2):
        return None
    ratios = chi2 / freedom
    is_off = (special.chdtrc(freedom, chi2) < FALSE_ALARM / len(chi2)) & (ratios > FAR_WORSE**2)
    check = "Check the prior's ref_epoch, frame and units, and whether any stated errors are too small."
    if np.median(ratios) >= FAR_WORSE**2 and (
        len(ratios) >= FEWEST_SOURCES or 2 * is_off.sum() > len(ratios)
    ):
        return (
            f"Most sources disagree with their prior: the median of prior_chi2 / prior_dof is "
            f"{np.median(ratios):.3g}, where about 1 is right, so the joint solution is not to be trusted. "
            f"{check}"
            + " With so few sources, they may also all have companions."
            * (len(ratios) < FEWEST_SOURCES)
        )
    if not is_off.any():
        return None
    worst = int(np.argmax(np.where(is_off, ratios, 0)))
    return (
        f"{is_off.sum():,} of {len(chi2):,} sources disagree{'s' * int(is_off.sum() == 1)} with the prior, "
        f"and {compared['source_id'][worst]} most of all: its prior_chi2 is {chi2[worst]:.3g} for "
        f"{freedom[worst]:.0f} degrees of freedom. A companion or a false match does that, and the joint "
        f"parameters of such a source are not to be trusted. Select on prior_chi2."
    )
