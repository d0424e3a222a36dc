"""The YAML in which astropy describes a table: the header of ECSV, and a part of its Parquet and FITS."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from ..faults import Fault
from ..values import name_key
from .stored import Constant


class Notes(NamedTuple):
    columns: tuple[dict[str, Any], ...] = ()  # each with a name, and perhaps unit, description and datatype
    constants: Mapping[str, Constant] = {}
    delimiter: str = " "

    def of(self, name: str) -> dict[str, Any]:
        return next((column for column in self.columns if column["name"] == name), {})


@lru_cache(maxsize=8)
def parse_notes(text: str | bytes) -> Notes:
    import yaml

    try:
        header = yaml.load(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        columns = tuple({**column, "name": str(column["name"])} for column in header["datatype"])
        meta = metadata_of(header)
    except (yaml.YAMLError, KeyError, TypeError, AttributeError):
        raise Fault("the header that describes the columns is damaged") from None
    return Notes(columns, constants_of(meta), header.get("delimiter", " "))


def metadata_of(described: Mapping[str, Any]) -> dict[Any, Any]:
    """Of a table or a column. astropy writes them as one mapping, or as a list of mappings."""
    meta = described.get("meta") or {}
    entries = meta if isinstance(meta, list) else [meta]
    return {key: value for entry in entries if isinstance(entry, Mapping) for key, value in entry.items()}


def constants_of(meta: Mapping[Any, Any]) -> dict[str, Constant]:
    """The single values in a table's metadata."""
    found = {}
    for key, value in meta.items():
        if isinstance(value, Mapping) and "value" in value and isinstance(value.get("unit"), Mapping):
            found[name_key(str(key))] = Constant(str(value["value"]), value["unit"].get("unit"))
        elif getattr(value, "unit", None) is not None and getattr(value, "shape", None) == ():
            found[name_key(str(key))] = Constant(str(value.value), str(value.unit))
        elif isinstance(value, str | int | float) or getattr(value, "shape", None) == ():
            found[name_key(str(key))] = Constant(str(value))
    return found
