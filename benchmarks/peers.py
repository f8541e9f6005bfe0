"""Other tools on the same work. They need the `bench` extra.

joblib and pipefunc run our engine, so only the orchestration differs. They keep their results in memory.
Each time includes starting the processes.
"""

import json
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import paper
from engine_speed import each_in_a_campaign
from paper import Line, against, seconds

from data2ld.engine import Data2LD
from data2ld.orchestrator import Campaign, run
from data2ld.orchestrator.sources.cell import Cell

FITS = 100_000


def _campaign() -> Campaign:
    return Campaign(**paper.campaign(["data2ld"], FITS, sigma=0.05, N=101))


@cache
def _scenario() -> Cell:
    return Cell(_campaign(), {"sigma": 0.05, "N": 101})


def task(replicates: Any) -> Any:
    return _scenario().fit("data2ld", Data2LD(), np.array(replicates))[0]


def _lmfit(y: paper.Array) -> None:
    import lmfit

    start = lmfit.create_params(**dict(zip(("beta0", "beta1", "alpha", "x", "v"), paper.START, strict=True)))
    lmfit.minimize(lambda p: paper.solve(np.array(list(p.valuesdict().values()))) - y, start)


def _joblib(batches: list[range]) -> None:
    from joblib import Parallel, delayed
    from joblib.externals.loky import get_reusable_executor

    Parallel(2)(delayed(task)(batch) for batch in batches)
    get_reusable_executor().shutdown()


def _pipefunc(batches: list[range]) -> None:
    from pipefunc import PipeFunc, Pipeline

    pipeline = Pipeline([PipeFunc(task, "fits", mapspec="replicates[i] -> fits[i]")])
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        pipeline.map({"replicates": batches}, executor=pool, storage="dict", show_progress=False)


def peers(unit: float, folder: Path) -> Iterator[Line]:
    yield against(
        "lmfit, one fit", float(np.median([seconds(partial(_lmfit, paper.data(k))) for k in range(9)])), unit
    )
    taken = seconds(lambda: run(_campaign(), folder / "ours.zarr", workers=2, progress=False))
    yield Line("data2ld, with its store and summary", f"{FITS / taken:,.0f} fits a second")
    for name, runner in (("joblib", _joblib), ("pipefunc", _pipefunc)):
        for what, size, total in (("a task for each fit", 1, FITS // 20), ("batched by hand", 2500, FITS)):
            taken = seconds(partial(runner, [range(k, k + size) for k in range(0, total, size)]))
            yield Line(f"{name}, {what}", f"{total / taken:,.0f} fits a second")


def under_jax(unit: float, folder: Path) -> Iterator[Line]:
    """Data2LD is timed here too, so that the ratio is of one minute's machine."""
    script, times = Path(__file__).with_name("jax_peers.py"), []
    for line in subprocess.check_output([sys.executable, script], text=True).splitlines():
        what, taken, right = json.loads(line)
        times.append(taken)
        yield against(f"optimistix {what}, {right:.0%} optimal", taken, unit)
    lead = min(times) / each_in_a_campaign("data2ld", 1000, automatic=True)
    yield Line("Data2LD in a campaign, against the faster", f"{lead:.1f} times as fast", "5 times", lead >= 5)
