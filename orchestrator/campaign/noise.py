"""The [noise] of a truth."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from data2ld.engine.internal import AnyCase, ByName, Number, Schema, validate

Positive = Annotated[Number, Field(gt=0)]


class SeriesNoise(Schema):
    """The keys that may differ between series."""

    scale: Annotated[Literal["range", "absolute", "proportional", "combined", "log"], AnyCase] = "range"
    floor: Annotated[Number, Field(ge=0)] | None = None
    distribution: Annotated[Literal["gaussian", "t"], AnyCase] = "gaussian"
    df: Annotated[Number, Field(gt=2)] | None = None
    correlation_time: Positive | None = None
    correlated_share: Annotated[Number, Field(gt=0, le=1)] | None = None
    lloq: Number | None = None
    uloq: Number | None = None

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
        if (self.scale == "combined") != (self.floor is not None):
            raise ValueError('scale = "combined" and floor, its SD at 0, go together. Give both or neither.')
        if self.correlated_share and not self.correlation_time:
            raise ValueError("correlated_share needs the correlation_time of that share. Add it.")
        if self.correlation_time and self.df:
            raise ValueError("Student's t cannot be combined with correlation_time. Keep one, or use ar1.")
        if self.lloq is not None and self.uloq is not None and self.lloq >= self.uloq:
            raise ValueError("lloq is not below uloq, so no value could be measured. Change one.")
        return self


def merge_noise(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Another scale or distribution takes with it the key that belonged to the former one."""
    kept, words = dict(base), {key: str(x).strip().lower() for key, x in changes.items()}
    if words.get("distribution") in ("gaussian", "normal"):
        kept.pop("df", None)
    if words.get("scale", "combined") != "combined":
        kept.pop("floor", None)
    return kept | dict(changes)


class NoiseTable(SeriesNoise):
    ar1: Annotated[Number, Field(gt=-1, lt=1)] = 0.0
    multiplier: ByName[Positive] = Field(default_factory=dict)
    process: ByName[Positive] | None = None
    series: ByName[dict[str, Any]] | None = None

    @field_validator("series")
    @classmethod
    def _as_plain_values(cls, tables: Any) -> Any:
        return tables and {
            name: {key: x.item() if hasattr(x, "item") else x for key, x in keys.items()}
            for name, keys in tables.items()
        }

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        for own in map(self.of, ["", *(self.series or ())]):
            if self.ar1 and (own.correlation_time or self.process):
                other = "process" if self.process else "correlation_time"
                raise ValueError(f"ar1 and {other} each correlate the errors. Keep one.")
            if self.process and (own.df or own.scale not in ("range", "absolute")):
                raise ValueError(
                    'process noise needs Gaussian errors of scale "range" or "absolute". Change those.'
                )
        return self

    @property
    def censors(self) -> bool:
        tables = map(self.of, ["", *(self.series or ())])
        return any(own.lloq is not None or own.uloq is not None for own in tables)

    def of(self, series: str) -> SeriesNoise:
        if not self.series or series not in self.series:
            return self
        shared = self.model_dump(include=set(SeriesNoise.model_fields))
        return validate(SeriesNoise, merge_noise(shared, self.series[series]), f"series.{series}")
