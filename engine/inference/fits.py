"""What every method returns for a sample: one row for each data set."""

from dataclasses import dataclass, field
from typing import Any, Protocol, SupportsInt

import numpy as np
from numpy.typing import NDArray

from data2ld.engine.base.arrays import Array
from data2ld.engine.base.status import FAILED, NOT_CONVERGED, OK
from data2ld.engine.inference.covariance import Errors, student
from data2ld.engine.inference.identify import BlindSpot
from data2ld.engine.kernels import trust_region
from data2ld.engine.language.system import Linear
from data2ld.engine.problem.sample import Sample

UNSETTLED_NOISE = 'The noise levels of the series did not settle. Try noise = "shared", with weights.'

_ENDINGS = {
    trust_region.EXHAUSTED: (NOT_CONVERGED, "The search ran out of iterations. Try other start values."),
    trust_region.STALLED: (NOT_CONVERGED, "The search stalled short of a minimum. Try other start values."),
    trust_region.NOT_FINITE: (
        FAILED,
        "At the start values the equations overflow, are too stiff, or have no real coefficients. "
        "Give other start values, or bounds.",
    ),
}


class Solution(Protocol):
    """The curves of one fit."""

    def values(self, run: int, form: Linear, times: Array) -> Array: ...

    def variances(self, run: int, form: Linear, times: Array) -> Array: ...

    def sandwich(self) -> Array:
        """Let each observation's variance be its own squared residual (HC2). Returns the covariance of θ."""


class Solutions(Protocol):
    def curves(self) -> Array:
        """(data sets, states, points), at each experiment's times."""

    def solution(self, row: int) -> Solution: ...


@dataclass
class Fits:
    sample: Sample
    solutions: Solutions
    theta: Array  # (B, P)
    errors: Errors  # whose first unknowns are θ
    squares: Array  # (B, groups): the residual sums of squares
    work: Array  # (B,): in any unit, to share out the time
    diagnostics: dict[str, Any] = field(default_factory=dict)  # each with a row for each data set
    intervals: Array | None = None  # (B, P, 2), if they are not Student's
    draws: Array | None = None  # (draws, P) of a single fit's posterior
    robust: bool = False

    def __post_init__(self) -> None:
        size = self.theta.shape[1]
        self.covariance = self.errors.covariance[:, :size, :size].copy()
        self.variance, self.freedom = self.errors.variance, self.errors.freedom
        self.status: NDArray[np.uint8] = np.full(len(self.theta), OK, np.uint8)
        self.undetermined = np.zeros(self.theta.shape, bool)
        self.messages: dict[int, str] = {}
        self.warnings: dict[int, list[str]] = {}
        self.blind: dict[int, BlindSpot] = {}

    def reject(self, rows: Any, message: str, status: int = NOT_CONVERGED) -> None:
        """`rows` is a mask or indices. A fit keeps its worst status, with the first reason for it."""
        for row in self.sample.rows[rows].tolist():
            if status > self.status[row]:
                self.status[row], self.messages[row] = status, message

    def warn(self, row: SupportsInt, text: str) -> None:
        self.warnings.setdefault(int(row), []).append(text)

    def judge(self, states: NDArray[np.int64]) -> None:
        """By how the searches ended."""
        if (states != trust_region.CONVERGED).any():
            for state, (status, message) in _ENDINGS.items():
                self.reject(states == state, message, status)

    def use_sandwich(self) -> None:
        self.robust = True
        for row in np.flatnonzero(self.status != FAILED).tolist():
            self.covariance[row] = self.solutions.solution(row).sandwich()

    def estimates(self) -> Array:
        return np.where(self.status[:, None] == FAILED, np.nan, self.theta)

    def stderr(self) -> Array:
        stderr = np.where(self.undetermined, np.inf, np.sqrt(self.covariance.diagonal(axis1=1, axis2=2)))
        return np.where(self.status[:, None] == FAILED, np.nan, stderr)

    def band_quantile(self, level: float) -> float:
        """Of the first fit. A curve may rest on any series, so it takes the fewest degrees of freedom."""
        return student(self.errors.group_freedom[0].min(keepdims=True), level).item()

    def interval(self, level: float) -> tuple[Array, Array]:
        """The ends, (B, P), kept within the parameters' bounds."""
        if self.intervals is not None and level == self.sample.level:
            lower, upper = self.intervals[..., 0], self.intervals[..., 1]
        elif self.draws is not None:
            lower, upper = np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=0)[:, None]
        else:
            half = student(self.errors.effective[:, : self.theta.shape[1]], level) * self.stderr()
            lower, upper = self.theta - half, self.theta + half
        design, failed = self.sample.design, self.status[:, None] == FAILED
        lower = np.maximum(np.where(self.undetermined, -np.inf, lower), design.lower)
        upper = np.minimum(np.where(self.undetermined, np.inf, upper), design.upper)
        return np.where(failed, np.nan, lower), np.where(failed, np.nan, upper)
