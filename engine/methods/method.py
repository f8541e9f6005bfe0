"""What the built-in methods share: checked, frozen settings."""

from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, ValidationError

from data2ld.engine.base.schema import Integer, Number, OneOrMany, Schema, explain
from data2ld.engine.inference.fits import Fits
from data2ld.engine.language.tables import AnyCase
from data2ld.engine.methods.maximise import Route
from data2ld.engine.problem.sample import Sample

Seeds = NDArray[np.uint64]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[Integer, Field(ge=1, le=10**8)]
Stderr = Annotated[Literal["model", "sandwich"], AnyCase]


def _split(given: Any) -> Any:
    """A command line writes a list as 10,100 or [10, 100]."""
    return given.strip("[]() ").replace(",", " ").split() if isinstance(given, str) else given


Lambdas = Annotated[OneOrMany[Positive], Field(min_length=1, max_length=64), BeforeValidator(_split)]


class Method(Schema):
    name: ClassVar[str]

    def __init__(self, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise explain(error) from None

    def _fit(self, sample: Sample, seeds: Seeds) -> Fits:
        raise NotImplementedError

    def _route(self, seeds: Seeds) -> Route | None:
        """To the maximum of a likelihood other than that of least squares, if this method has one."""
        return None

    def _brief(self) -> "Method":
        """Settings that run the same kernels in the least time."""
        return self
