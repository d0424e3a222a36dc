"""The calibration effects and the global parameters of a database as one vector, and as the kernels' terms.

The vector holds the effects in their order, then the basic-angle harmonics, gamma - 1, and the
pseudo-parameter: a shift of all parallaxes that is solved with the other globals but never applied.
"""

from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...config import MAX_CALIBRATION_PARAMETERS, Effect, Settings
from ...errors import InputError
from ...models.calibration import NO_KEYS, Layout
from ...store.state import State
from ...udfs.sums import RECORD
from ...udfs.support.jit import Floats, Ints
from ...udfs.support.tuples import ACROSS, ALONG, BOTH, GAMMA, LEGENDRE, OF_SOURCE, PARALLAX_SHIFT, Terms
from .features import FeaturePlan, Place

HARMONICS, GAMMA_TERM, PSEUDO = "<basic angle>", "<gamma>", "<parallax shift>"
DIRECTIONS = {"al": ALONG, "ac": ACROSS, "sky": BOTH}


def global_effects(settings: Settings) -> list[Effect]:
    """A change G of the basic angle moves the observation lines by fov * G / 2."""
    orders = range(1, settings.globals.basic_angle_harmonics + 1)
    basis = [f"fov * {wave}({k} * spin_phase_rad) / 2" for k in orders for wave in ("cos", "sin")]
    harmonics = [Effect(name=HARMONICS, basis=tuple(basis))] if basis else []
    return [*harmonics, Effect(name=GAMMA_TERM), Effect(name=PSEUDO)]


def global_names(settings: Settings) -> list[str]:
    orders = range(1, settings.globals.basic_angle_harmonics + 1)
    return [*(f"basic_angle_{wave}_{k}" for k in orders for wave in ("cos", "sin")), "gamma_minus_one"]


class TermModel:
    def __init__(self, state: State) -> None:
        self.settings, self.is_mission = state.settings, state.is_mission
        if self.settings.globals.basic_angle_harmonics and not self.is_mission:
            raise InputError(
                "globals.basic_angle_harmonics needs a mission: epoch astrometry has no spin phase"
            )
        self.effects = [*self.settings.calibration, *global_effects(self.settings)]
        self.plan = FeaturePlan.of(self.effects, state)
        self.layouts = [
            Layout(effect, self.settings, state.tables["lines"], _keys(state, effect.name))
            for effect in self.effects
        ]
        sizes = [layout.size for layout in self.layouts]
        if sum(sizes) > MAX_CALIBRATION_PARAMETERS:
            largest = self.effects[sizes.index(max(sizes))].name
            raise InputError(
                f"the calibration model has {sum(sizes):,} parameters, {max(sizes):,} of them in "
                f"{largest!r}; the limit is {MAX_CALIBRATION_PARAMETERS:,}. Use fewer cells or intervals"
            )
        self.offsets = np.concatenate([[0], np.cumsum(sizes)])
        self.n_effects = len(self.settings.calibration)
        self.n_calibration, self.size = int(self.offsets[self.n_effects]), int(self.offsets[-1])

    @property
    def gamma_index(self) -> int:
        return self.size - 2

    def span(self, term: int) -> slice:
        return slice(int(self.offsets[term]), int(self.offsets[term + 1]))

    def values(self, state: State) -> Floats:
        parts = (state.tables[name]["value"].to_numpy() for name in ("calibration", "global_parameters"))
        return np.concatenate([*parts, [0.0]])

    def calibration_terms(self, *, diagnostics: bool = False) -> list[int]:
        effects = self.effects[: self.n_effects]
        return [
            k
            for k, effect in enumerate(effects)
            if not effect.frozen and (diagnostics or not effect.diagnostic)
        ]

    def global_terms(self) -> list[int]:
        return list(
            range(self.n_effects, len(self.effects) - (not self.settings.globals.parallax_pseudo_parameter))
        )

    @cached_property
    def applied_terms(self) -> list[int]:
        """Gamma acts through the light deflection instead."""
        return [k for k, effect in enumerate(self.effects[:-2]) if not effect.diagnostic]

    def pairs(self, terms: Sequence[int]) -> Ints:
        """The pairs of terms in one block that share rows, as ``Terms.pairs`` but by their number here."""
        rows, key = [], 0
        for pair in combinations_with_replacement(terms, 2):
            coarse, fine = sorted(pair, key=self._cells)
            same_block = (coarse < self.n_effects) == (fine < self.n_effects)
            if same_block and self.effects[coarse].shares_rows_with(self.effects[fine]):
                entries = self.effects[coarse].n_basis * self.effects[fine].n_basis
                shift, records = max(RECORD // entries, 1).bit_length() - 1, -(-entries // RECORD)
                per_cell = (((self._cells(fine) - 1) >> shift) + 1) * records
                rows.append((coarse, fine, shift, records, key, 0 if coarse == fine else per_cell))
                key += per_cell * (1 if coarse == fine else self._cells(coarse))
        return np.array(rows, np.int64).reshape(-1, 6)

    def _cells(self, term: int) -> int:
        return self.layouts[term].size // self.effects[term].n_basis

    def kernel_terms(
        self, values: Floats, solved: Collection[int], *, apply: bool, matrices: bool = False
    ) -> Terms:
        applied = self.applied_terms if apply else []
        chosen = sorted({*solved, *applied})
        effects, layouts = [self.effects[k] for k in chosen], [self.layouts[k] for k in chosen]
        special = {GAMMA_TERM: [Place(GAMMA, 0)], PSEUDO: [Place(PARALLAX_SHIFT, 0)]}
        places = [special.get(effect.name) or self.plan.basis[effect.name] for effect in effects]
        wanted = {Place(LEGENDRE, 0), *(place for own in places for place in own)}
        rows = sorted(wanted, key=lambda place: (place.kind == GAMMA, place))  # the kernel wants gamma last
        basis = np.zeros((len(chosen), RECORD), np.int64)
        for own, target in zip(places, basis, strict=True):
            target[: len(own)] = [rows.index(place) for place in own]
        keys = [self.plan.keys.get(effect.name, Place(-1, 0)) for effect in effects]
        groups = [layout.group_of_line * layout.shape[3] for layout in layouts]
        pairs = self.pairs(sorted(solved) if matrices else [])
        pairs[:, :2] = np.searchsorted(chosen, pairs[:, :2])

        def integers(items: Sequence[object]) -> Ints:
            return np.array(items, np.int64)

        return Terms(
            direction=integers([BOTH if e.name in special else DIRECTIONS[e.direction] for e in effects]),
            applied=integers([k in applied for k in chosen]),
            solved=integers([k in solved for k in chosen]),
            offset=integers([self.offsets[k] for k in chosen]),
            width=integers([effect.n_basis for effect in effects]),
            basis=basis,
            shape=integers([layout.shape[:4] for layout in layouts]).reshape(-1, 4),
            key_kind=integers([key.kind for key in keys]),
            key_feature=integers([key.number for key in keys]),
            start_ns=self.settings.mission.start_tcb_ns,
            interval_ns=integers([layout.interval_ns for layout in layouts]),
            columns_per_cell=np.array([effect.columns_per_cell for effect in effects], float),
            group_of_line=np.array(groups, np.uint32).reshape(
                len(chosen), len(self.layouts[0].group_of_line)
            ),
            row_kind=integers([place.kind for place in rows]),
            row_feature=integers([place.number for place in rows]),
            n_source_features=len(self.plan.features[OF_SOURCE]),
            values=np.array(values),
            pairs=pairs,
        )


def _keys(state: State, effect: str) -> pa.Table:
    table = state.tables.get("calibration_keys")
    own = table.filter(pc.field("effect") == effect).drop_columns("effect") if table is not None else NO_KEYS
    return own if own.num_rows else NO_KEYS
