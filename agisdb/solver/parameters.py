"""From a database's state to what the kernels read."""

from functools import cached_property

import numpy as np

from ..engine.passes import Job, Parameters
from ..engine.source_files import SOURCE_MODELS
from ..models import ephemeris
from ..models.attitude.model import REFERENCE_ORDER
from ..models.instrument import azimuth_rad, zeta_per_pixel_rad
from ..models.sources import column
from ..models.spline import Knots, Spline
from ..models.units import year_to_ns
from ..store.state import State
from ..udfs.support.jit import Floats
from ..udfs.support.lanes import aligned
from ..udfs.support.tuples import Ephemeris, Model, Task, Terms, Timeline
from ..udfs.weights import MODES
from .blocks.term_model import TermModel
from .stored_attitude import attitude_of, coefficients_of, has_reference

NOISE_COMPONENTS = ("al", "acp", "acf")
COLOUR_PRIOR_PER_NM = 0.085e-3
CORRECTION_RESTRAINT = 1e-2  # draws the attitude of epoch astrometry to zero, which fixes the frame
NO_EPHEMERIS = Ephemeris(0, 0.0, np.zeros((0, 0, 4, 8)), np.zeros(0), np.zeros(0))


def n_buckets(knots: Knots, state: State) -> int:
    return -(-len(knots.first) // state.settings.attitude.noise_bucket_intervals)


def padded_pieces(knots: Knots, coefficients: Floats) -> Floats:
    """The kernels know cubics and quintics."""
    pieces = aligned((len(knots.first), 4 if knots.order == 4 else 6, 4))
    pieces[:, : knots.order] = knots.pieces(coefficients)
    return pieces


def restraint_of(state: State) -> float:
    """lambda. Three angles need none."""
    return (
        0.0
        if has_reference(state)
        else state.notes["restraint"]
        if state.is_mission
        else CORRECTION_RESTRAINT
    )


def held_by_prior(state: State) -> Floats:
    """The projection on the turns of the frame that the prior holds: see ``analysis.frame.held``."""
    return np.array(state.notes["prior"]["held"]) if state.has("prior") else np.zeros((6, 6))


def timeline_of(knots: Knots, bucket_intervals: int = 1) -> Timeline:
    edges = knots.edges_ns
    step_ns = max(1, int(edges[-1] - edges[0]) // (2 * len(edges)))
    margin_ns = 1 + step_ns // 1000  # for the rounding of a time's place on the grid
    guess = knots.locate(np.arange(edges[0], edges[-1] + 1, step_ns) - margin_ns)[0].astype(np.uint32)
    return Timeline(edges, guess, 1 / step_ns, bucket_intervals, np.zeros((0, 3)))


def source_prior(source_model: str | None) -> Floats:
    weights = np.zeros(len(SOURCE_MODELS[source_model or "5p"]))
    if source_model == "6p":
        weights[5] = COLOUR_PRIOR_PER_NM**-2
    return weights


def new_task(weights: str, **changes: object) -> Task:
    """An evaluating pass with frozen weights that sums nothing, unless changed."""
    task = Task(
        weights=MODES[weights],
        reweigh=False,
        tolerance=0.0,
        post_fit=True,
        attitude=False,
        matrices=False,
        histogram=False,
        attitude_steps=np.zeros((0, 0, 4, 4)),
        term_steps=np.zeros((0, 0)),
        noise_seed=0,
        former_noise=np.zeros((0, 3)),
    )
    return task._replace(**changes)  # type: ignore[arg-type]


class Setup:
    """What stays the same while the knots and the calibration model do."""

    def __init__(self, state: State) -> None:
        self._state, self.knots, self.terms = state, attitude_of(state).knots, TermModel(state)
        self._reference: tuple[Spline | None, Floats] = None, np.zeros((0, REFERENCE_ORDER, 4))

    @cached_property
    def ephemeris(self) -> Ephemeris:
        mission, observer = self._state.settings.mission, self._state.tables.get("ephemeris")
        if observer is None:
            return NO_EPHEMERIS
        planets = self._state.tables.get("planets")
        return ephemeris.tabulate(
            observer, mission.deflectors, mission.start_tcb_ns, mission.end_tcb_ns, planets
        )

    @cached_property
    def _lines(self) -> Floats:
        lines = self._state.tables["lines"]
        phi, zeta = azimuth_rad(lines, self._state.settings.instrument), column(lines, "zeta_rad")
        return np.column_stack([np.cos(phi), np.sin(phi), np.cos(zeta), np.sin(zeta)])

    @cached_property
    def _timeline(self) -> Timeline:
        return timeline_of(self.knots, self._state.settings.attitude.noise_bucket_intervals)

    @cached_property
    def _reference_timeline(self) -> Timeline:
        reference = attitude_of(self._state).reference
        return self._timeline if reference is None else timeline_of(reference.knots)

    @cached_property
    def null_vectors(self) -> Floats:
        """Of a correction, which the small turns of a solve do not change."""
        return attitude_of(self._state).null_vectors(self._state.settings.mission.ref_epoch)

    def _reference_pieces(self, state: State) -> Floats:
        """Made again only when the frame has been turned."""
        reference = attitude_of(state).reference
        if reference is not None and reference is not self._reference[0]:
            pieces = aligned((len(reference.knots.first), REFERENCE_ORDER, 4))
            pieces[:, : reference.knots.order] = reference.pieces
            self._reference = reference, pieces
        return self._reference[1]

    def parameters(self, state: State, terms: Terms) -> Parameters:
        settings, solution, noise = state.settings, state.notes["solution"], state.tables["attitude_noise"]
        prior = source_prior(solution["model"])
        model = Model(
            local_plane=not state.is_mission,
            epoch_ns=year_to_ns(settings.mission.ref_epoch),
            gamma=1.0 + float(terms.values[self.terms.gamma_index]),
            ephemeris=self.ephemeris,
            lines=self._lines,
            mu_centre=float(settings.instrument.mu_centre),
            n_columns=float(settings.instrument.n_columns),
            zeta_per_pixel_rad=zeta_per_pixel_rad(settings.instrument),
            attitude=padded_pieces(self.knots, coefficients_of(state.tables["attitude"])),
            reference=self._reference_pieces(state),
            reference_timeline=self._reference_timeline,
            restraint=restraint_of(state),
            n_solved=len(prior),
            prior_weight=prior,
            has_colour=solution["model"] == "6p",
            all_rows=solution["all_rows"],
        )
        variance = np.column_stack([noise[f"variance_{name}"].to_numpy() for name in NOISE_COMPONENTS])
        variance = variance if variance.any() else variance[:0]
        return Parameters(model, self._timeline._replace(noise=variance), terms, solution["model"])

    def residual_job(self, state: State) -> Job:
        """For residuals at the state's own parameters and weights."""
        terms = self.terms.kernel_terms(self.terms.values(state), (), apply=True)
        return Job(self.parameters(state, terms), new_task(state.notes["solution"]["weights"]))
