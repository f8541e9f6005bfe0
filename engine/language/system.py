"""A checked model in explicit form: what the language hands to the numerics.

Fixed parameters are already numbers in every tree here.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from data2ld.engine.language.expression import Expr
from data2ld.engine.language.noise import NoiseChoice


class Term(NamedTuple):
    """coefficient × the `derivative`-th derivative of `state`, which is below the state's order."""

    state: str
    derivative: int
    coefficient: Expr


class Linear(NamedTuple):
    """Σ terms + forcing + Σ size × impulse(time). No two terms share a state and a derivative."""

    terms: tuple[Term, ...]
    forcing: Expr
    impulses: tuple[tuple[float, Expr], ...] = ()


@dataclass(frozen=True)
class Parameter:
    """A free parameter, or with `kind` an unknown function of time that has `size` coefficients.

    The start and bounds of a function are those of its values.
    """

    name: str
    start: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    kind: Literal["spline", "fourier", "steps"] | None = None
    size: int = 1
    period: float | None = None
    per_experiment: bool = False


@dataclass(frozen=True)
class BasisChoice:
    """B-splines of `order` on `breaks`, either automatic when None; or `fourier` functions of `period`."""

    order: int | None = None
    breaks: tuple[float, ...] | None = None
    fourier: int | None = None
    period: float | None = None


@dataclass(frozen=True)
class Dosing:
    """A dose raises its state by its amount × `scale`, `lag` after its time."""

    into: Mapping[str, str]  # the state of each label of the CMT column; the one label "" stands for any
    scale: Mapping[str, Expr]  # of every state in `into`, as is `lag`: in parameters and inputs
    lag: Mapping[str, Expr]


@dataclass(frozen=True)
class System:
    orders: Mapping[str, int]  # of each state, in the order of their equations
    equations: Mapping[str, Linear]  # what each state's highest derivative equals
    outputs: Mapping[str, Linear]  # without impulses
    parameters: tuple[Parameter, ...]  # the free ones, in order of first appearance
    fixed: Mapping[str, float]
    inputs: Mapping[str, Literal["linear", "previous"]]
    initial_time: float | None
    initial: Mapping[tuple[str, int], Expr]  # by state and derivative; the rest are estimated
    bases: Mapping[str, BasisChoice]  # of every state
    noise: NoiseChoice
    doses: Dosing | None = None  # with it, `initial` is complete
    derived: Mapping[str, Expr] = field(default_factory=dict)
