"""The keys of a campaign file, each checked on its own."""

import json
import unicodedata
from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, WrapValidator, field_validator, model_validator

from data2ld.engine.internal import AnyCase, ByName, Integer, Number, OneOrMany, Schema, shorten

MAX_FITS = 10**9
MAX_CELLS = 100_000  # combinations of method, sigma, N and swept values
MAX_OBSERVATIONS = 10**7  # of one data set
MAX_EXPERIMENTS = 1_000
MAX_LABEL_LENGTH = 200


def _printable(label: str) -> str:
    visible = label.translate({0xA0: " ", 0x200C: None, 0x200D: None})  # Persian and emoji need the joiners
    if not visible.strip() or not visible.isprintable() or len(label) > MAX_LABEL_LENGTH:
        raise ValueError(
            f"{shorten(label)!r} is no name. Use one line of 1 to {MAX_LABEL_LENGTH} characters."
        )
    return unicodedata.normalize("NFC", label.strip())


def _axis(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Sorted, so that slices work, and rounded, so that `sel(sigma=0.3)` finds 3 * 0.1."""
    rounded = [float(f"{x:.15g}") + 0.0 if isinstance(x, float) else x for x in values]
    if not rounded:
        raise ValueError("the list is empty. Give at least one value.")
    value, count = Counter(rounded).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{value} is listed more than once. Keep one.")
    return tuple(sorted(rounded))


def _at_most(limit: int) -> AfterValidator:
    def check(count: int) -> int:
        if count > limit:
            raise ValueError(f"this passes the limit of {limit:,}. Ask for fewer.")
        return count

    return AfterValidator(check)


class Samples(Schema):
    """The true course of a measured input."""

    times: OneOrMany[Number]
    values: OneOrMany[Number]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.times or len(self.times) != len(self.values):
            raise ValueError(
                f"there are {len(self.times)} times and {len(self.values)} values. Pair them one to one."
            )
        for before, after in pairwise(self.times):
            if after <= before:
                raise ValueError(
                    f"in times, {after:g} follows {before:g}. List them in rising order, once each."
                )
        return self


def _number_text_or_list(given: Any, number: Any) -> Any:
    if isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0:
        return tuple(number(x) for x in given)
    return given if isinstance(given, str) else number(given)


def _number_text_or_samples(given: Any, number: Any) -> Any:
    if isinstance(given, Mapping):
        return Samples.model_validate(given).model_dump()
    return given if isinstance(given, str) else number(given)


Label = Annotated[str, AfterValidator(_printable)]
TrueValue = Annotated[Number, WrapValidator(_number_text_or_list)]
TrueInput = Annotated[Number, WrapValidator(_number_text_or_samples)]


class ExperimentTable(Schema):
    label: Label | None = None
    initial: ByName[Number] = Field(default_factory=dict)
    inputs: ByName[TrueInput] = Field(default_factory=dict)


class TruthTable(Schema):
    span: OneOrMany[Number]
    times: Annotated[Literal["equal", "random"], AnyCase] = "equal"
    observed: OneOrMany[str] | None = None
    parameters: ByName[TrueValue] = Field(default_factory=dict)
    initial: ByName[Number] = Field(default_factory=dict)
    inputs: ByName[TrueInput] = Field(default_factory=dict)
    experiments: OneOrMany[ExperimentTable] = ()

    @field_validator("experiments", mode="before")
    @classmethod
    def _count(cls, given: Any) -> Any:
        if isinstance(given, list | tuple) and len(given) > MAX_EXPERIMENTS:
            raise ValueError(f"{len(given):,} pass the limit of {MAX_EXPERIMENTS:,}. Ask for fewer.")
        return given

    @field_validator("span")
    @classmethod
    def _check_span(cls, span: tuple[float, ...]) -> tuple[float, ...]:
        if len(span) != 2 or not 0 < span[1] - span[0] < float("inf"):
            raise ValueError("give the first time and a later last time, as in span = [0, 60].")
        return span


class NoiseTable(Schema):
    scale: Annotated[Literal["range", "absolute", "proportional"], AnyCase] = "range"
    distribution: Annotated[Literal["gaussian", "t"], AnyCase] = "gaussian"
    df: Annotated[Number, Field(gt=2)] | None = None
    ar1: Annotated[Number, Field(gt=-1, lt=1)] = 0.0
    multiplier: ByName[Annotated[Number, Field(gt=0)]] = Field(default_factory=dict)

    @field_validator("distribution", mode="before")
    @classmethod
    def _allow_other_names(cls, word: Any) -> Any:
        names = {"normal": "gaussian", "student": "t", "student-t": "t", "student_t": "t"}
        return names.get(word.strip().lower(), word) if isinstance(word, str) else word

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.distribution == "t") != (self.df is not None):
            raise ValueError(
                'distribution = "t" and its degrees of freedom, df, go together. Give both or neither.'
            )
        return self


class GridTable(Schema):
    """Any further key is a parameter whose true value is swept."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[OneOrMany[Number], AfterValidator(_axis)]] = Field(init=False)

    method: OneOrMany[Label] = ("data2ld",)
    sigma: Annotated[OneOrMany[Annotated[Number, Field(ge=0)]], AfterValidator(_axis)]
    N: Annotated[
        OneOrMany[Annotated[Integer, Field(ge=2), _at_most(MAX_OBSERVATIONS)]], AfterValidator(_axis)
    ]


class Grid(Schema):
    grid: GridTable


class LimitsTable(Schema):
    fit_seconds: Annotated[Number, Field(gt=0)] | None = None


class CampaignTables(Schema):
    """A campaign file. The keys of [model] and [grid] depend on the equations, and are checked later."""

    name: Label = "campaign"
    seed: Annotated[Integer, Field(ge=0, lt=2**64)] = 0
    replicates: Annotated[Integer, Field(ge=1), _at_most(MAX_FITS)]
    level: Annotated[Number, Field(gt=0, lt=1)] = 0.95
    keep_curves: bool = False
    model: dict[str, Any]
    truth: TruthTable
    noise: NoiseTable = NoiseTable()
    grid: ByName[Any]
    methods: dict[Label, dict[str, Any]] = Field(default_factory=dict)
    limits: LimitsTable = LimitsTable()

    @field_validator("methods")
    @classmethod
    def _keep_to_json(cls, tables: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        """The store keeps the campaign as JSON, and a resumed run must see the same settings."""
        for label, table in tables.items():
            for key, value in table.items():
                try:
                    table[key] = json.loads(json.dumps(value, allow_nan=False, default=lambda x: x.tolist()))
                except (AttributeError, TypeError, ValueError):
                    raise ValueError(
                        f"{shorten(label)}.{shorten(key)} cannot be stored. "
                        "Give finite numbers, text, true or false, or lists and tables of them."
                    ) from None
        return tables
