"""What passes between the submitter, a Dask worker and the worker's child process."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


class CampaignError(RuntimeError):
    """A run stopped before its campaign was complete. The message gives the cause and how to go on."""

    exit_code = 1


@dataclass(frozen=True)
class Job:
    """All that a worker needs to know of one run."""

    token: str  # unique, so that two runs share neither task keys nor child processes
    campaign: Mapping[str, Any]
    fit_seconds: float | None
    sources: Mapping[str, Any]  # of the user's methods; see sources.py
    directory: str | None  # where the submitter found them
    code: Mapping[str, str]  # the submitter's fingerprint, for the worker to compare
    numerics: Mapping[str, Any]  # and its `present_code()`, for the child


@dataclass(frozen=True)
class Batch:
    """Some replicates of one cell, for one method."""

    method: str
    cell: Mapping[str, Any]
    replicates: np.ndarray
    expected_seconds: float = 0.0
    singly: bool = False  # one of these fits is suspected of hanging or crashing


@dataclass(frozen=True)
class Outcome:
    """The fits of a batch that have an answer. The rest are to be sent again, `singly`."""

    replicates: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)  # by the store's names
    messages: Mapping[int, str] = field(default_factory=dict)  # by replicate
    seconds: float = 0.0  # of the wall clock, set-up excluded
