"""What a user can say to settle how data are read. Each keyword is also a flag of `data2ld fit`."""

import datetime
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, field_validator

from data2ld.engine.base.errors import suggest
from data2ld.engine.base.schema import Integer, Number, OneOrMany, Schema, as_list
from data2ld.engine.data.dates import SECONDS_IN

_Text = Annotated[str, BeforeValidator(lambda x: str(x) if isinstance(x, int | float | np.number) else x)]
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_UNITS = {"s": "seconds", "sec": "seconds", "min": "minutes", "h": "hours", "d": "days", "ms": "milliseconds"}


class Options(Schema):
    """A column is given by its name, or by its position counted from 1."""

    time: _Text | None = None
    columns: dict[str, _Text] = Field(default_factory=dict)
    experiment: _Text | None = None
    weights: dict[str, Any] = Field(default_factory=dict)  # by series, "" for all: a column, or an array
    long: tuple[_Text, _Text] | None = None
    sheet: _Text | None = None
    decimal: Literal["point", "comma"] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    skip_rows: Annotated[Integer, Field(ge=0)] | None = None
    missing: OneOrMany[_Text] = ()
    lloq: dict[str, Number] = Field(default_factory=dict)  # by series, "" for all
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_unit: str | None = None
    time_origin: str | None = None

    @field_validator("weights", mode="before")
    @classmethod
    def _by_series(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            return given
        texts = [str(given)] if isinstance(given, int) else as_list(given)
        if not all(isinstance(text, str) for text in texts):
            return {"": given}
        pairs = dict(text.split("=", 1) if "=" in text else ["", text] for text in texts)
        if len(pairs) < len(texts):
            raise ValueError("a series has two columns of weights. Give STATE=COLUMN once for each.")
        return pairs

    @field_validator("lloq", mode="before")
    @classmethod
    def _limit_by_series(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            return given
        parts = [str(item).rpartition("=") for item in as_list(given)]
        limits = {name.strip(): value for name, _, value in parts}
        if len(limits) < len(parts):
            raise ValueError("a series has two limits. Give NAME=VALUE once for each.")
        return limits

    @field_validator("decimal", "date_order", mode="before")
    @classmethod
    def _any_case(cls, given: Any) -> Any:
        return {".": "point", ",": "comma"}.get(given, given.lower()) if isinstance(given, str) else given

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, given: str) -> str:
        delimiter = _DELIMITERS.get(given.lower(), given)
        if len(delimiter) != 1 or delimiter in '"\r\n\0':
            raise ValueError(f"{given!r} cannot separate cells. Give one character, or tab or space.")
        return delimiter

    @field_validator("time_unit")
    @classmethod
    def _known_unit(cls, given: str) -> str:
        unit = _UNITS.get(given.lower(), given.lower().removesuffix("s") + "s")
        if unit not in SECONDS_IN:
            raise ValueError(f"{given!r} is not a unit of time. {suggest(given, SECONDS_IN)}")
        return unit

    @field_validator("time_origin", mode="before")
    @classmethod
    def _as_text(cls, given: Any) -> Any:
        return str(given) if isinstance(given, datetime.date | datetime.time | np.datetime64) else given
