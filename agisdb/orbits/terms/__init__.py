"""The terms of a source's model. A new one is a file here, and an entry in ``RIVALS``."""

import json
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from ...udfs.support.jit import Floats
from .acceleration import Acceleration
from .keplerian import Keplerian
from .lens import Lens
from .pair import Pair
from .perspective import Perspective
from .term import Scans, Term
from .variable import Variable

__all__ = [
    "RIVALS",
    "Acceleration",
    "Fitted",
    "Keplerian",
    "Pair",
    "Scans",
    "Term",
    "Variable",
    "from_text",
    "offsets_mas",
    "to_text",
]

RIVALS: tuple[type[Term], ...] = (Perspective, Pair, Variable, Lens)  # The explanations without a companion.
_KINDS: tuple[type[Term], ...] = (Keplerian, Acceleration, *RIVALS)
TERMS = {kind.NAME: kind for kind in _KINDS}
Fitted = Sequence[tuple[Term, Floats]]  # Each term with its amplitudes.


def offsets_mas(fitted: Fitted, scans: Scans) -> Floats:
    """Along scan. It is NaN where a term is unknown, as for a transit of a variable star without its flux."""
    return sum(
        (amplitudes @ term.own_columns(scans) for term, amplitudes in fitted), np.zeros(len(scans.days))
    )


def to_text(fitted: Fitted) -> str:
    """As a database keeps them."""
    return json.dumps([[term.NAME, asdict(term), amplitudes.tolist()] for term, amplitudes in fitted])


def from_text(text: str) -> Fitted:
    return [(TERMS[name](**fields), np.array(amplitudes)) for name, fields, amplitudes in json.loads(text)]
