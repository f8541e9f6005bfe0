"""The paper's model, and B: the time that SciPy takes to fit it, which is the unit of every target."""

import sys
import tempfile
import time
import tomllib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from numpy.typing import NDArray
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

Array = NDArray[np.float64]
CAMPAIGN = Path(__file__).parents[1] / "examples" / "paper.toml"
COMMAND = str(Path(sys.executable).with_name("data2ld"))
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


class Line(NamedTuple):
    """Of the report."""

    what: str
    measured: str
    target: str = ""
    met: bool | None = None


def against(what: str, taken: float, unit: float, target: float | None = None) -> Line:
    """A time in seconds, against a target in units of B."""

    def ratio(x: float) -> str:
        return f"B/{1 / x:,.0f}" if x < 0.15 else f"{x:,.2f} B" if x < 10 else f"{x:,.0f} B"

    measured = f"{ratio(taken / unit)} ({f'{taken * 1e3:.3g} ms' if taken < 1 else f'{taken:.1f} s'})"
    return (
        Line(what, measured)
        if target is None
        else Line(what, measured, ratio(target), bool(taken <= target * unit))
    )


def campaign(methods: list[str], replicates: int, automatic: bool = False, **grid: Any) -> dict[str, Any]:
    """The keys of the paper's study, cut down."""
    keys = tomllib.loads(CAMPAIGN.read_text())
    keys["grid"] |= {"method": methods, **grid}
    if "sft" not in methods:
        del keys["methods"]
    if automatic:
        del keys["model"]["basis"]
    return keys | {"replicates": replicates}


def watch(command: list[str], **options: Any) -> tuple[float, float, str]:
    """Run a command. Returns its seconds, its own peak memory in MB, and its output."""
    started, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as output:
        with psutil.Popen(command, stdout=output, stderr=output, **options) as process:
            while process.poll() is None:
                with suppress(psutil.Error):
                    peak = max(peak, process.memory_info().rss)
                time.sleep(0.01)
        taken = time.perf_counter() - started
        output.seek(0)
        if process.returncode:
            raise RuntimeError(f"{command} failed:\n{output.read()}")
        return taken, peak / 1e6, output.read()
