"""The paper's model, and B: the time that SciPy takes to fit it, which is the unit of every target."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

Array = NDArray[np.float64]
CAMPAIGN = Path(__file__).parents[1] / "examples" / "paper.toml"
TIMES = np.linspace(0, 60, 101)
TRUTH = np.array([0.05, 0.15, 0.39, 0.0, 0.0])
START = np.array([0.01, 0.01, 0.01, 0.0, 0.0])


def solve(unknowns: Array) -> Array:
    """LSODA, restarted at the pulse's edges."""
    beta0, beta1, alpha, *state = unknowns
    parts = []
    for start, end, force in ((0, 14, 0.0), (14, 15, alpha), (15, 60, 0.0)):
        wanted = np.append(TIMES[(start <= TIMES) & (end > TIMES)], end)
        piece = solve_ivp(
            lambda t, x, force=force: (x[1], force - beta0 * x[0] - beta1 * x[1]),
            (start, end),
            state,
            "LSODA",
            wanted,
            rtol=1e-6,
            atol=1e-9,
        )
        parts.append(piece.y[0, :-1])
        state = piece.y[:, -1]
    return np.append(np.concatenate(parts), state[0])


def data(seed: int) -> Array:
    x = solve(TRUTH)
    return x + 0.05 * np.ptp(x) * np.random.default_rng(seed).standard_normal(len(x))


def seconds(task: Callable[[], Any]) -> float:
    started = time.perf_counter()
    task()
    return time.perf_counter() - started


def baseline(count: int = 15) -> float:
    """B, the median over data sets."""
    sets = [data(seed) for seed in range(count)]
    return float(np.median([seconds(lambda y=y: least_squares(lambda p: solve(p) - y, START)) for y in sets]))
