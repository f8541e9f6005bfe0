"""Whole campaigns, on two workers."""

import sys
from collections.abc import Iterator
from pathlib import Path

import paper
import xarray as xr
from paper import Line, against, seconds, watch

from data2ld.cluster import connect
from data2ld.orchestrator import Campaign, run

CHEAP = """
import sys
from data2ld.orchestrator import Campaign, run
if __name__ == "__main__":
    campaign = Campaign(
        name="cheap", seed=1, replicates=int(sys.argv[1]) // 2,
        model={"equations": "x' = -a*x + b + c*t", "initial": {"x": 0}},
        truth={"span": [0, 3], "parameters": {"a": 1, "b": 2, "c": -0.5}},
        grid={"method": "nls", "sigma": [0.001, 0.002], "N": 8},
    )
    run(campaign, sys.argv[2], workers=2, progress=False)
"""


def study(unit: float, folder: Path) -> Iterator[Line]:
    store = folder / "paper.zarr"
    taken = watch([paper.COMMAND, "submit", str(paper.CAMPAIGN), "--store", str(store), "--workers", "2"])[0]
    yield against("the paper's 45,000 fits, by the wall clock", taken, unit, 2000)


def overhead(unit: float, folder: Path) -> Iterator[Line]:
    with connect(2, None, None, preload=("data2ld.orchestrator.running.tasks",)) as client:
        campaign = Campaign(**paper.campaign(["data2ld"], 500_000, sigma=0.05, N=101))
        taken = seconds(lambda: run(campaign, folder / "many.zarr", client, progress=False))
    ratio = taken / (float(xr.open_zarr(folder / "many.zarr")["seconds"].sum()) / 2)
    yield Line(
        "500,000 fits: wall time over their seconds / 2",
        f"{ratio:.2f} ({taken:.1f} s)",
        "1.25",
        ratio <= 1.25,
    )


def scale(unit: float, folder: Path) -> Iterator[Line]:
    """Cheap fits of three parameters, so that the service has the most to do."""
    rates = []
    for count in (10**6, 10**7):
        store = folder / f"{count}.zarr"
        taken, memory, _ = watch([sys.executable, "-c", CHEAP, str(count), str(store)])
        sizes = [file.stat().st_size for file in store.rglob("*") if file.is_file()]
        rates.append(count / taken)
        yield Line(
            f"{count:,} fits: rate", f"{rates[-1]:,.0f} a second", "the same", rates[-1] > 0.9 * rates[0]
        )
        yield Line("  the submitter's peak memory", f"{memory:.0f} MB", "under 1 GB", memory < 1000)
        fits = sum(sizes) / count < 150 and len(sizes) < 5000
        yield Line(
            "  the store",
            f"{sum(sizes) / count:.0f} bytes a fit, {len(sizes):,} files",
            "150; thousands",
            fits,
        )
