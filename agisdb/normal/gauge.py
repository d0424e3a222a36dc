"""The six turns of the frame, which the observations leave free and which priors may hold.

Turning all sources and the attitude together changes almost no residual. With K the attitude's normal matrix
and V those six directions, every update is projected by

    P = 1 - V D,      D = (V'K V)^-1 V'K,

so that the attitude's preconditioner is P K^-1 P'. The frame rotator sets the free turns instead.

Turns that priors hold are unknowns. Their information F = V'S V may be a hundred-millionth of V'K V, which is
too little for K to find, and for a transit table to keep. So U = S V is formed once. The preconditioner gains
V F^-1 V', and with p = q + V e, where q holds no such turn, a table T stands for S in

    S p  ~  P'T q + U e + D'U'q,      e = D p.
"""

from typing import NamedTuple

import numpy as np

from ..udfs.linalg.cholesky import multiply_banded
from ..udfs.support.jit import Floats
from .krylov import Operator

WEAK_FRAME = "The prior sets the frame"  # So its caution begins.


class HeldTurns(NamedTuple):
    null: Floats  # The rows of V', of D and of U' for these turns.
    dual: Floats
    products: Floats
    inverse: Floats  # F^-1
    turns: Floats  # Each as an orientation and a spin.


class Gauge:
    """Its vectors hold the attitude's unknowns alone, unless a method says otherwise."""

    def __init__(self, null: Floats, band: Floats, observed: Floats | float = 1.0) -> None:
        """``null`` is V', which has no rows where the frame is not free. ``band`` is K.

        ``observed`` is zero for unknowns that no observation touches. They must have no say in the frame:
        nothing would stop them from turning by degrees, so that the others could turn a little.
        """
        self.size = len(band)
        self._null = null
        self._dual = null
        if len(null):
            weighted = observed * np.array([multiply_banded(band, vector) for vector in null])
            self._dual = np.linalg.pinv(weighted @ null.T, hermitian=True) @ weighted
        self._free = np.eye(len(null))
        self.held: HeldTurns | None = None

    def hold(self, held: Floats, multiply: Operator, size: int) -> None:
        """Make unknowns of the turns that ``held`` projects on. ``multiply`` is S, on rows of that size."""
        turns = np.linalg.svd(held)[0].T[: round(np.trace(held))]
        null = turns @ self._null
        count = null.shape[1]
        products = multiply(np.pad(null, ((0, 0), (0, size - count))))
        information = products[:, :count] @ null.T
        sizes, axes = np.linalg.eigh(information + information.T)
        inverse = (axes * np.divide(2.0, sizes, np.zeros(len(sizes)), where=sizes > 0)) @ axes.T
        self._free = np.eye(6) - held
        self.held = HeldTurns(null, turns @ held @ self._dual, products, inverse, turns)

    def frame_in(self, vector: Floats) -> Floats:
        """The orientation and spin that a vector holds."""
        return self._dual @ vector

    def of_frame(self, frame: Floats) -> Floats:
        """The change of the attitude that goes with an orientation and a spin."""
        return frame[: len(self._null)] @ self._null

    def without_turns(self, step: Floats, *, only_free: bool = False) -> Floats:
        """P times a step."""
        frame = self.frame_in(step)
        return step - self.of_frame(self._free @ frame if only_free else frame)

    def without_torques(self, rhs: Floats, *, only_free: bool = False) -> Floats:
        """P' times a right-hand side."""
        torques = self._null @ rhs
        return rhs - (torques @ self._free if only_free else torques) @ self._dual

    def held_step(self, rhs: Floats) -> Floats:
        """V F^-1 V' times the right-hand side of fitted sources."""
        if self.held is None:
            return np.zeros(len(rhs))
        return self.held.inverse @ (self.held.null @ rhs) @ self.held.null

    def multiply(self, on_table: Operator, directions: Floats) -> Floats:
        """The table's product with rows of all unknowns, made exact for the turns that are held."""
        if (held := self.held) is None:
            return on_table(directions)
        attitude = np.s_[:, : held.null.shape[1]]
        turns = directions[attitude] @ held.dual.T
        rest = directions.copy()
        rest[attitude] -= turns @ held.null
        products = on_table(rest)
        products[attitude] += (rest @ held.products.T - products[attitude] @ held.null.T) @ held.dual
        return products + turns @ held.products

    def caution(self, errors_mas: Floats, of_prior: Floats) -> str | None:
        """A warning if the held turns are less certain than sources with these errors, [source, 5].

        ``of_prior`` is the priors' information on the six turns. F is less where they outweigh the
        observations, but the sources then stay with their priors while the attitude turns.
        """
        if self.held is None or not len(errors_mas):
            return None
        turns = self.held.turns
        covariance = turns.T @ np.linalg.pinv(turns @ of_prior @ turns.T, hermitian=True) @ turns
        orientation, spin = np.sqrt(np.abs(covariance.diagonal()).reshape(2, 3).mean(axis=1))
        if orientation < np.median(errors_mas[:, :2]) and spin < np.median(errors_mas[:, 3:]):
            return None
        return (
            f"{WEAK_FRAME}, but only to {orientation:.2g} mas and {spin:.2g} mas/yr. All "
            "positions and proper motions share that error. It exceeds most formal errors, and only the "
            "total errors include it. More priors, or more reference sources, would lower it."
        )
