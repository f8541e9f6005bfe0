"""The statuses, messages and warnings of a sample's fits, gathered as the checks find them."""

from typing import Any, SupportsInt

import numpy as np

from data2ld.engine.base.arrays import Indices
from data2ld.engine.base.status import FAILED, NOT_CONVERGED, OK, Flag
from data2ld.engine.kernels import trust_region

UNBALANCED = -2  # a further ending of a search

_ENDINGS = {
    trust_region.EXHAUSTED: (NOT_CONVERGED, "The search ran out of iterations. Try other start values."),
    trust_region.STALLED: (NOT_CONVERGED, "The search stalled short of a minimum. Try other start values."),
    trust_region.NOT_FINITE: (
        FAILED,
        "At the start values the equations overflow, have no real coefficients, or change too fast to be "
        "solved accurately. Give other start values, or bounds.",
    ),
    UNBALANCED: (
        NOT_CONVERGED,
        'The noise levels of the series did not settle. Try noise = "shared", with weights.',
    ),
}


class Verdicts:
    """`status` and `flags` have an entry for each data set; `messages` and `warnings` are by its row."""

    def __init__(self, count: int) -> None:
        self.status, self.flags = np.full(count, OK, np.uint8), np.zeros(count, np.uint32)
        self.messages: dict[int, str] = {}
        self.warnings: dict[int, list[str]] = {}

    @property
    def failed(self) -> Any:
        return self.status == FAILED

    def reject(self, rows: Any, message: str, status: int = NOT_CONVERGED) -> None:
        """`rows` is a mask or indices. A fit keeps its worst status, with the first reason for it."""
        for row in np.arange(len(self.status))[rows].tolist():
            if status > self.status[row]:
                self.status[row], self.messages[row] = status, message

    def warn(self, row: SupportsInt, flag: Flag, text: str) -> None:
        self.flags[int(row)] |= int(flag)
        self.warnings.setdefault(int(row), []).append(text)

    def judge(self, endings: Indices) -> None:
        """By how the searches ended."""
        if (endings != trust_region.CONVERGED).any():
            for ending, (status, message) in _ENDINGS.items():
                self.reject(endings == ending, message, status)
