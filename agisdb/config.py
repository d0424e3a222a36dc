"""Typed settings: what ``mission.toml`` holds, the calibration model included."""

import difflib
import json
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

import pydantic
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_serializer, model_validator

from . import ready_made
from .errors import InputError

MANY_KNOTS = 1_000_000  # From here on, an attitude takes gigabytes.
MAX_KNOTS = 30_000_000
MAX_CALIBRATION_PARAMETERS = 20_000_000
MAX_OBSERVATIONS_PER_SOURCE = 200_000
MAX_EXPRESSION_CHARACTERS = 4000
MAX_EFFECTS = 64
MAX_SETTINGS_BYTES = 2**24

Positive = Annotated[float, Field(gt=0)]
Expression = Annotated[str, Field(min_length=1, max_length=MAX_EXPRESSION_CHARACTERS)]
Nanoseconds = Annotated[int, Field(ge=-(2**61), le=2**61)]
Body = Literal["sun", "mercury", "venus", "earth", "mars", "jupiter", "saturn", "uranus", "neptune"]
Model = TypeVar("Model", bound=BaseModel)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _no_truth_as_number(cls, given: Any, info: pydantic.ValidationInfo) -> Any:
        if isinstance(given, bool):
            kind = cls.model_fields[str(info.field_name)].annotation
            if bool not in (kind, *get_args(kind)) and re.search(r"\b(int|float)\b", str(kind)):
                raise ValueError(f"this is a number, not {str(given).lower()}")
        return given


class Mission(Section):
    start_tcb_ns: Nanoseconds
    end_tcb_ns: Nanoseconds
    ref_epoch: float = Field(ge=1950, le=2070)
    deflectors: tuple[Body, ...] = ("sun", "earth", "jupiter", "saturn")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.end_tcb_ns <= self.start_tcb_ns:
            raise ValueError("end_tcb_ns must be later than start_tcb_ns")
        if len(set(self.deflectors)) < len(self.deflectors):
            raise ValueError("deflectors names a body twice")
        return self


class Instrument(Section):
    basic_angle_deg: float = Field(default=106.5, gt=0, le=180)
    focal_length_m: Positive = 35.0
    pixel_ac_mm: Positive = 0.03
    mu_centre: float = 996.5
    n_columns: int = Field(default=1966, gt=0, le=1_000_000)
    field_centre_offset_mm: float = -37.5
    scan_rate_arcsec_s: Positive | None = None  # that the CCDs are clocked for; by default the mean spin
    charge_injection_period_s: float = Field(default=2.0, gt=0, le=1e9)


class Attitude(Section):
    reference: Literal["none", "series", "law"] = "none"  # a simulation's default is the law
    order: int = Field(default=4, ge=4, le=6)
    knot_interval_s: float = Field(default=240.0, ge=1e-3, le=1e10)
    initial_error_mas: float = Field(default=50.0, ge=0, le=1e8)
    extra_knots_tcb_ns: tuple[Nanoseconds, ...] = ()  # a time given twice is a double knot
    min_transits_per_interval: int = Field(default=0, ge=0)
    segment_knots: int | None = Field(default=None, ge=50)
    noise_bucket_intervals: int = Field(default=8, ge=1)


class Legendre(Section):
    legendre: Literal["mu"]
    degree: int = Field(ge=0, le=15)


class Constraint(Section):
    """The sum of ``weight * value`` over the parameters that ``where`` picks is zero in each group."""

    where: Expression = "true"
    per: tuple[Expression, ...] = ()
    weight: Expression = "1"

    @field_validator("per", mode="before")
    @classmethod
    def _listed(cls, given: Any) -> Any:
        return [given] if isinstance(given, str) else given


class Effect(Section):
    """One calibration effect: in each cell, a linear combination of the basis functions.

    An effect on the sky has pairs of functions, ``east`` and ``north``, in their place.
    """

    name: str = Field(min_length=1, max_length=200)
    direction: Literal["al", "ac", "sky"] = "al"
    cells: tuple[Expression, ...] = Field(default=(), max_length=12)
    interval_days: float | None = Field(default=None, gt=0, le=1e6)
    columns_per_cell: int = Field(default=1, ge=1, le=1_000_000)
    basis: Legendre | Annotated[tuple[Expression, ...], Field(min_length=1, max_length=16)] = ("1",)
    east: tuple[Expression, ...] = Field(default=(), max_length=16)
    north: tuple[Expression, ...] = Field(default=(), max_length=16)
    constraints: tuple[Constraint, ...] | None = None  # None: the paper's, where they apply
    diagnostic: bool = False
    frozen: bool = False
    value: float | tuple[float, ...] = 0.0  # At the start: one for all, or one for each basis function.

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        fields = ready_made.expanded(dict(given)) if "preset" in given else dict(given)
        if "east" in fields or "north" in fields:
            fields.setdefault("direction", "sky")
            if "basis" in fields or fields["direction"] != "sky":
                raise ValueError("east and north take the place of basis and direction; leave those out")
        for key in ("basis", "cells", "east", "north"):
            if isinstance(fields.get(key), str):
                fields[key] = [fields[key]]
        if not isinstance(fields.get("basis", ()), Mapping | Legendre | list | tuple):
            raise ValueError(
                'basis is a SQL expression in quotes, a list of them, or { legendre = "mu", degree = 2 }'
            )
        return fields

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.is_on_sky and not 0 < len(self.east) == len(self.north):
            raise ValueError(
                f"east has {len(self.east)} expressions and north {len(self.north)}; an effect on the sky "
                'needs as many of each. Write "0" for no displacement'
            )
        if isinstance(self.value, tuple) and len(self.value) != self.n_basis:
            raise ValueError(f"value lists {len(self.value)} numbers, for {self.n_basis} basis functions")
        if self.diagnostic and self.frozen:
            raise ValueError("an effect cannot be both diagnostic and frozen")
        if self.columns_per_cell != 1 and "column" not in self.cells:
            raise ValueError('columns_per_cell needs "column" among the cells')
        return self

    @model_serializer(mode="wrap")
    def _without_unused(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """So that the result can be read again, and by releases that know no effects on the sky."""
        unused = ("basis", "direction") if self.is_on_sky else ("east", "north")
        return {name: value for name, value in dump(self).items() if name not in unused}

    @property
    def is_on_sky(self) -> bool:
        return self.direction == "sky"

    @property
    def basis_sql(self) -> tuple[str, ...]:
        """The expressions that must be evaluated. On the sky, east and north take turns."""
        if self.is_on_sky:
            return tuple(chain.from_iterable(zip(self.east, self.north, strict=True)))
        return () if isinstance(self.basis, Legendre) or self.basis == ("1",) else self.basis

    @property
    def basis_names(self) -> list[str]:
        if isinstance(self.basis, Legendre):
            return [f"legendre(mu, {degree})" for degree in range(self.basis.degree + 1)]
        pairs = [f"east: {east}; north: {north}" for east, north in zip(self.east, self.north, strict=True)]
        return pairs or list(self.basis)

    @property
    def n_basis(self) -> int:
        return len(self.basis_names)

    def shares_rows_with(self, other: "Effect") -> bool:
        return self.direction == other.direction or self.is_on_sky or other.is_on_sky


class Globals(Section):
    gamma: float = 1.0  # at the start
    basic_angle_harmonics: int = Field(default=0, ge=0, le=8)
    parallax_pseudo_parameter: bool = True


class Settings(Section):
    mission: Mission
    instrument: Instrument = Instrument()
    attitude: Attitude = Attitude()
    calibration: tuple[Effect, ...] = Field(default=(), max_length=MAX_EFFECTS)
    globals: Globals = Globals()

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [effect.name for effect in self.calibration]
        for name in names:
            if name.startswith("<") and name.endswith(">"):
                raise ValueError(
                    f"the calibration effect {name!r}: names in angle brackets are the solver's own"
                )
            if names.count(name) > 1:
                raise ValueError(f"two calibration effects are named {name!r}")
        return self


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if len(raw) > MAX_SETTINGS_BYTES:
        raise InputError(f"{path}: a settings file may have {MAX_SETTINGS_BYTES:,} bytes at most")
    try:
        text = re.sub(r"\r+\n|\r", "\n", raw.decode(json.detect_encoding(raw))).lstrip("\ufeff")
        return tomllib.loads(text)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}{_quoted_line(text, str(error))}") from error


def _quoted_line(text: str, complaint: str) -> str:
    number = re.search(r"at line (\d+)", complaint)
    line = text.split("\n")[int(number[1]) - 1 if number else -1].strip(" \t")
    where = "" if number else f", line {text.count(chr(10)) + 1}"
    advice = ". Use straight quotes" if re.search("[“”‘’„]", line) else ""
    return f"{where}: {line!r:.120}{advice}" if line else ""


def validate(
    kind: type[Model], values: Mapping[str, Any], origin: object, beside: type[BaseModel] = Settings
) -> Model:
    """Settings of a kind from plain values; a fault names ``origin`` and the key.

    ``beside`` has the file's other tables, to which a misplaced key may belong.
    """
    try:
        return kind.model_validate(values)
    except pydantic.ValidationError as error:
        fault = max(error.errors(), key=_relevance)
        keys = _keys_in(values, fault["loc"])
        keys += fault["loc"][-1:] if fault["type"] == "missing" else []
        place = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip(".")
        raise InputError(f"{origin}: {place + ': ' if place else ''}{_cause(fault, kind, beside)}") from None


def _relevance(fault: Mapping[str, Any]) -> tuple[bool, bool, int]:
    """Of the ways in which a value fails a union of types, the one that got furthest."""
    mistyped = "_type" in fault["type"]
    return fault["type"] == "extra_forbidden", not mistyped, len(fault["loc"]) if mistyped else 0


def _keys_in(values: Any, location: Sequence[int | str]) -> list[int | str]:
    """Without the names of types, which pydantic puts among the keys."""
    keys = []
    for key in location:
        in_list = isinstance(key, int) and isinstance(values, list | tuple) and key < len(values)
        if in_list or (isinstance(values, Mapping) and key in values):
            keys.append(key)
            values = values[key]
    return keys


def _cause(fault: Mapping[str, Any], kind: type[BaseModel], beside: type[BaseModel]) -> str:
    given, key = fault["input"], str(fault["loc"][-1]) if fault["loc"] else ""
    if fault["type"] == "extra_forbidden":
        homes = [*tables_with(key, kind), *tables_with(key, beside)]
        if homes:
            return f"unknown setting here; it belongs under {' or '.join(dict.fromkeys(homes))}"
        return "unknown setting" + suggestion(key, _keys_of(kind))
    if fault["type"] == "tuple_type":
        return (
            f"this is a list: write [[{key}]]"
            if isinstance(given, Mapping)
            else "this is a list: write [...]"
        )
    if fault["type"] == "model_type":
        return "this is a table of settings"
    if fault["type"] == "value_error":
        return fault["msg"].removeprefix("Value error, ")
    return fault["msg"] + (f", not {given!r:.60}" if isinstance(given, int | float | str) else "")


def tables_with(key: str, kind: type[BaseModel], path: str = "") -> Iterator[str]:
    """The TOML headings below ``kind`` under which a key is known."""
    for name, field in kind.model_fields.items():
        for section in _sections_in(field.annotation):
            if key in section.model_fields and section not in (Legendre, Constraint):
                yield f"[[{path}{name}]]" if "tuple" in str(field.annotation) else f"[{path}{name}]"
            yield from tables_with(key, section, f"{path}{name}.")


def _sections_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        return [annotation]
    return [section for part in get_args(annotation) for section in _sections_in(part)]


def _keys_of(kind: type[BaseModel]) -> list[str]:
    schema = kind.model_json_schema()
    return [key for part in (schema, *schema.get("$defs", {}).values()) for key in part.get("properties", ())]


def suggestion(word: str, known: list[str]) -> str:
    close = difflib.get_close_matches(word.lower(), [name for name in known if name != word], n=1)
    return f"; did you mean {close[0]}?" if close else ""


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key; anything else, a list of effects included, is replaced."""
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = overlay(merged[key], value) if both_tables else value
    return merged
