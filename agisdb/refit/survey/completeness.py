"""The limits of all sources, and the mean of their chances of detection."""

from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from ...engine.executor import Executor
from ...errors import InputError
from ...query.session import Session
from ..companions.star_masses import StarMasses


class Completeness(NamedTuple):
    map: pa.Table
    limits: pa.Table


def completeness(
    session: Session,
    star_mass: float | StarMasses | None,
    eccentricity: float | None,
    at: Sequence[float] | None,
    where: str | None,
    cuts: str | None,
    executor: Executor,
) -> Completeness:
    raise InputError("give a source")
