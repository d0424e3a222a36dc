"""The turns of the frame that priors hold, as unknowns.

They are among the directions V that the attitude's block leaves out (see ``attitude``). Their information
F = V'S V may be a hundred-millionth of V'K V, which is too little for K to find, and for a transit table to
keep. So U = S V is formed once. The preconditioner gains V F^-1 V', and with p = q + V e, where q holds no
such turn, a table T stands for S in

    S p  ~  P'T q + U e + D'U'q,      e = D p,      P = 1 - V D.
"""

from collections.abc import Callable

import numpy as np

from ...udfs.support.jit import Floats
from .attitude import AttitudeBlock

Operator = Callable[[Floats], Floats]


class HeldFrame:
    def __init__(self, block: AttitudeBlock, held: Floats, multiply: Operator, size: int) -> None:
        """``held`` projects on the turns. ``multiply`` is S, on rows of that size."""
        turns, self._null, self._dual = block.hold(held)
        self._count = self._null.shape[1]
        self._products = multiply(np.pad(self._null, ((0, 0), (0, size - self._count))))
        information = self._products[:, : self._count] @ self._null.T
        sizes, axes = np.linalg.eigh(information + information.T)
        self._inverse = (axes * np.divide(2.0, sizes, np.zeros(len(sizes)), where=sizes > 0)) @ axes.T
        self._covariance = turns.T @ self._inverse @ turns  # of orientation and spin, if all else is known

    def step(self, rhs: Floats) -> Floats:
        """The right-hand side must be that of fitted sources."""
        turn = self._inverse @ (self._null @ rhs[: self._count])
        return np.pad(turn @ self._null, (0, len(rhs) - self._count))

    def multiply(self, on_table: Operator, directions: Floats) -> Floats:
        attitude, rest = np.s_[:, : self._count], directions.copy()
        turns = rest[attitude] @ self._dual.T
        rest[attitude] -= turns @ self._null
        products = on_table(rest)
        products[attitude] += (rest @ self._products.T - products[attitude] @ self._null.T) @ self._dual
        return products + turns @ self._products

    def caution(self, errors_mas: Floats) -> str | None:
        """Given some sources' formal errors: [source, 5]."""
        orientation, spin = np.sqrt(np.abs(self._covariance.diagonal()).reshape(2, 3).mean(axis=1))
        if not len(errors_mas) or (
            orientation < np.median(errors_mas[:, :2]) and spin < np.median(errors_mas[:, 3:])
        ):
            return None
        return (
            f"The prior sets the frame, but only to {orientation:.2g} mas and {spin:.2g} mas/yr. All "
            "positions and proper motions share that error. It exceeds most formal errors, and only the "
            "total errors include it. More priors, or more reference sources, would lower it."
        )
