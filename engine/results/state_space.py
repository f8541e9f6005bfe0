"""SciPy's state-space system, with names. In a file of its own, since scipy.signal is slow to import."""

import numpy as np
from scipy import signal

from data2ld.engine.results.linear import Matrices


class NamedStateSpace(signal.StateSpace, signal.lti):  # type: ignore[misc]
    """`state_names`, `input_names` and `output_names` label the matrices. `initial` is the fitted x(0)."""

    @classmethod
    def of(cls, found: Matrices) -> "NamedStateSpace":
        size, rows = len(found.states), found.rows
        system = cls(rows[:size, :size], rows[:size, size:], rows[size:, :size], rows[size:, size:])
        system.state_names, system.input_names, system.output_names = (
            found.states,
            found.inputs,
            found.outputs,
        )
        system.initial = found.initial
        return system

    @property
    def poles(self) -> np.ndarray:
        """SciPy's own go by way of a transfer function, which has only one output."""
        return np.linalg.eigvals(self.A)
