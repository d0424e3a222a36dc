"""Whether a library still has the private names that some code of ours rests on."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

# A key is "module" or "module:Class". Its value has the names within it, separated by spaces.
Names = Mapping[str, str]


def _has(owner: Any, name: str) -> bool:
    """An attribute of a class's instances counts if it is a field, or if a constructor names it."""
    if hasattr(owner, name) or name in getattr(owner, "__dataclass_fields__", ()):
        return True
    constructors = [each.__init__ for each in getattr(owner, "__mro__", ())]
    return any(name in each.__code__.co_names for each in constructors if hasattr(each, "__code__"))


def first_missing(names: Names) -> str | None:
    """The full name of the first that is gone, or None if all are there."""
    for place, members in names.items():
        module, _, kind = place.partition(":")
        shown = place.replace(":", ".")
        try:
            owner = getattr(import_module(module), kind) if kind else import_module(module)
        except (ImportError, AttributeError):
            return shown
        for name in members.split():
            if not _has(owner, name):
                return f"{shown}.{name}"
    return None
