"""A campaign over many small real data sets, on two workers.

python benchmarks/real_data.py [COUNT]    runs this section alone, at another size
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import paper
import xarray as xr
from paper import Line, watch

from data2ld.engine import Model, fit

EQUATION = "x' = -k*x"
CAMPAIGN = '[model]\nequations = "{equation}"\n[data]\n{data}\n'
ROWS, TIMED_ALONE = 10, 500


def series(count: int, same_times: bool) -> pd.DataFrame:
    """Decays of different rates."""
    rng = np.random.default_rng(0)
    t = np.arange(ROWS) + (0 if same_times else rng.uniform(0, 0.5, (count, ROWS)).round(3))
    x = 10 * np.exp(-rng.uniform(0.1, 0.6, (count, 1)) * t) + rng.normal(0, 0.1, (count, ROWS))
    ids = np.repeat(np.arange(count), ROWS)
    return pd.DataFrame({"id": ids, "t": np.broadcast_to(t, x.shape).ravel(), "x": x.round(3).ravel()})


def submit(folder: Path, table: pd.DataFrame, as_files: bool) -> tuple[float, float, float]:
    """The run's seconds, the submitter's peak memory, and the sum of the fits' own seconds."""
    folder.mkdir()
    if as_files:
        for label, rows in enumerate(table[["t", "x"]].to_numpy().reshape(-1, ROWS, 2).tolist()):
            (folder / f"{label}.csv").write_text("t,x\n" + "".join(f"{t},{x}\n" for t, x in rows))
    else:
        table.to_csv(folder / "all.csv", index=False)
    data = 'files = "*.csv"' if as_files else 'file = "all.csv"\nby = "id"'
    (path := folder / "campaign.toml").write_text(CAMPAIGN.format(equation=EQUATION, data=data))
    store = folder / "fits.zarr"
    taken, memory, _ = watch([paper.COMMAND, "submit", str(path), "--store", str(store), "--workers", "2"])
    return taken, memory, float(xr.open_zarr(store)["seconds"].sum())


def one_by_one(table: pd.DataFrame) -> float:
    """The seconds of one call of `fit`, on data that are in memory."""
    model, parts = Model(EQUATION), table[["t", "x"]].to_numpy().reshape(-1, ROWS, 2)[:TIMED_ALONE]
    fit(model, {"t": parts[0, :, 0], "x": parts[0, :, 1]})
    started = time.process_time()
    for rows in parts:
        fit(model, {"t": rows[:, 0], "x": rows[:, 1]})
    return (time.process_time() - started) / len(parts)


def real_data(unit: float, folder: Path, count: int = 100_000) -> Iterator[Line]:
    table = series(count, same_times=False)
    alone = one_by_one(table) * count
    for as_files, form in ((False, "in one file"), (True, "in a file each")):
        _, small, _ = submit(folder / f"a tenth {form}", table[: len(table) // 10], as_files)
        taken, memory, own = submit(folder / form, table, as_files)
        yield Line(f"{count:,} series with their own times, {form}", f"{taken:.0f} s")
        for what, work in (("their seconds", own), ("a loop of fit()", alone)):
            ratio = taken / (work / 2)
            yield Line(f"  wall time over {what} / 2", f"{ratio:.2f}", "1.25", ratio <= 1.25)
        yield Line("  the submitter's peak memory: a tenth; all", f"{small:.0f} MB; {memory:.0f} MB")
    taken, _, _ = submit(folder / "same times", series(count, same_times=True), as_files=False)
    yield Line(f"{count:,} series with the same times, in one file", f"{taken:.0f} s")
    yield Line("  wall time over a loop of fit() / 2", f"{taken / (alone / 2):.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for line in real_data(0.0, Path(scratch), *map(int, sys.argv[1:])):
            print(f"{line.what:60}{line.measured}", flush=True)
