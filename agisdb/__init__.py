"""Gaia's Astrometric Global Iterative Solution on DuckDB and numba.

The names here are the whole public Python interface. They load on first use, so that the command line
starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import AgisError, InputError

if TYPE_CHECKING:
    from .creation import fit, forecast, import_files, simulate
    from .database import Database
    from .database import Database as open
    from .orbits.masses import companion_mass
    from .simulator.predict import predict
    from .solver.solve import Iteration
    from .studies import systematics

__all__ = [
    "AgisError",
    "Database",
    "InputError",
    "Iteration",
    "companion_mass",
    "fit",
    "forecast",
    "import_files",
    "open",
    "predict",
    "simulate",
    "systematics",
]

_HOMES = {
    "Database": "database",
    "Iteration": "solver.solve",
    "companion_mass": "orbits.masses",
    "fit": "creation",
    "forecast": "creation",
    "import_files": "creation",
    "open": "database",
    "predict": "simulator.predict",
    "simulate": "creation",
    "systematics": "studies",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'agisdb' has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), "Database" if name == "open" else name)


def __dir__() -> list[str]:
    return __all__
