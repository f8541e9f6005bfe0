import errno
import itertools
import shutil
import threading
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from data2ld.storage import StoreError, open_fits, open_summary
from data2ld.storage._layout import Block, Layout
from data2ld.storage._local import LocalFiles
from data2ld.storage._lock import locked
from data2ld.storage._store import Store
from data2ld.storage._summary import write_summary
from data2ld.storage._writer import Writer

SUMMARY = xr.Dataset({"n_ok": ("method", [3, 4])}, {"method": ["data2ld", "nls"]}, {"level": 0.95})


def summarised(store):
    assert write_summary(store, SUMMARY, Store(store).fingerprint())
    return store


def test_plain_xarray_reads_a_store_while_it_is_written(known, store):
    with locked(store) as files:
        writer = known.writer(files)
        assert known.count_right(store) == 0
        known.fill(writer, keep=lambda replicates: replicates[::2])
        assert known.count_right(store) == 20
        for fits in (xr.open_zarr(store), xr.open_zarr(store, consolidated=False), open_fits(store)):
            cell = fits.sel({"method": "nls", "sigma": 0.1, "N": 21})
            assert cell.estimate.dims == ("replicate", "parameter")
            assert np.isnan(cell.estimate[1::2]).all()
            assert cell.status.dtype == np.uint8
            assert cell.status.flag_meanings.split()[4] == "timed_out"
            assert fits.sel(sigma=slice(0, 0.05)).sigma.values.tolist() == [0.01]


def test_growth_moves_fits_by_their_labels_across_other_blocks(known, contents, store):
    known.make(store, replicates=1500)
    for grid, replicates in ((known.grid, 2100), (known.larger, 2101)):
        with locked(store) as files:
            known.writer(files, grid, replicates)
        assert known.count_right(store) == 4 * 1500
    known.make(store, known.larger, 2101)
    assert contents(store) == contents(known.make(store + "2", known.larger, 2101))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_growth_on_a_full_disk_keeps_the_smaller_store_and_says_to_submit_again(known, store):
    class Filling(LocalFiles):
        def put(self, items, durable=True):
            if (key := "upper/1.1.0.0.0") in items:
                Path(store, f"{key}.partial").symlink_to("/dev/full")
            super().put(items, durable)

    known.make(store)
    with pytest.raises(StoreError, match=r"No space left.*\n.*submit again"):
        known.writer(Filling(store), replicates=12)
    assert (open_fits(store).sizes["replicate"], known.count_right(store)) == (10, 40)
    assert known.count_right(known.make(store, replicates=12)) == 48


def test_growth_pads_kept_curves(store):
    def writer(files, sizes):
        layout = Layout.plan({"method": ("a",), "sigma": (1.0,), "N": sizes}, 1, ("k",), ("x",), max(sizes))
        return Writer(files, layout, np.ones(1), {"campaign": {}})

    with locked(store) as files:
        first = writer(files, (2,))
        first.put(
            Block((0, 0, 0), 0), np.array([0]), {"status": np.ones(1), "curve": np.array([[[7.0, 8.0]]])}
        )
        first.flush()
        writer(files, (1, 2, 3))
    np.testing.assert_array_equal(open_fits(store).curve.sel(N=2).values.ravel(), [7, 8, np.nan])


@pytest.mark.parametrize("step", [17, pytest.param(1, marks=pytest.mark.slow)])
def test_a_crash_between_any_two_changes_loses_nothing(known, contents, dying, tmp_path, step):
    small = {"method": ("nls",), "sigma": (0.1,), "N": (21,)}
    large = small | {"sigma": (0.01, 0.1)}
    expected = contents(known.make(str(tmp_path / "whole"), large, 12))
    for lives in itertools.count(0, step):
        store, saved = str(tmp_path / "crashed"), 0
        shutil.rmtree(store, ignore_errors=True)
        files = dying(store, lives)
        try:
            known.fill(known.writer(files, small))
            saved = 10
            summarised(store)
            known.fill(known.writer(files, large, 12))
        except dying.Killed:
            assert (known.count_right(store) if Path(store, "zarr.json").exists() else 0) >= saved
            found = contents(known.make(store, large, 12))
            assert len(found) == len(expected)  # no stray file; the spelling of the keys may differ
            assert known.count_right(store) == 24
        else:
            assert lives > 60
            break


@pytest.mark.parametrize("harm", ["truncate", "empty", "flip", "delete"])
@pytest.mark.parametrize("array", ["estimate", "status", "messages/message"])
def test_damage_is_reported_and_costs_at_most_one_block(known, contents, store, array, harm):
    expected = contents(known.make(store))
    chunk = sorted(Path(summarised(store), array).glob("c.*"))[1]
    data = bytearray(chunk.read_bytes())
    data[-6] ^= 1
    chunk.write_bytes({"truncate": chunk.read_bytes()[:-5], "flip": data}.get(harm, b""))
    if harm == "delete":
        chunk.unlink()
    reported = [] if (array, harm) == ("status", "delete") else [f"{array}/{chunk.name}"]  # that is "pending"
    for key in reported:
        with pytest.raises(StoreError, match=rf"damaged: {key}.*\n.*data2ld resume '"):
            Store(store).verify()
    with locked(store) as files:
        assert known.writer(files).mended == reported
    assert known.count_right(store) == (39 if array == "messages/message" else 30)
    assert not Path(store, "summary").exists()
    assert contents(known.make(store)) == expected


@pytest.mark.parametrize("name", ["zarr.json", "sigma/c.0", "truth/c.0", "estimate/zarr.json"])
def test_damaged_labels_and_documents_are_mended_at_no_cost(known, contents, store, name):
    expected = contents(known.make(store))
    Path(store, name).write_bytes(expected[name][:10])
    with pytest.raises(StoreError, match="damaged"):
        Store(store).verify()
    with locked(store) as files:
        known.writer(files)
    assert contents(store) == expected


def test_failures_are_listed_and_can_be_made_pending(known, store):
    failures = list(Store(known.make(store)).failures())
    assert [(f.replicate, f.status, f.message) for f in failures] == [(3, "failed", "no 3")] * 4
    with locked(store) as files:
        assert known.writer(files).reset_failures() == 4
    assert known.count_right(store) == 36
    assert np.isnan(open_fits(store).estimate.sel(replicate=3)).all()


def test_a_summary_is_never_stale(known, store):
    with locked(store) as files:
        writer = known.writer(files)
        before = Store(store).fingerprint()
        known.fill(writer, keep=lambda replicates: replicates[:2])
        assert not write_summary(store, SUMMARY, before)
        summarised(store)
    assert open_summary(store).n_ok.sel({"method": "nls"}) == 4
    assert xr.open_zarr(store, group="summary").level == 0.95
    with locked(store) as files:
        writer = known.writer(files)
        assert open_summary(store).n_ok.size == 2
        known.fill(writer)
    with pytest.raises(StoreError, match="data2ld summary"):
        open_summary(store)
    with pytest.raises(KeyError):
        xr.open_zarr(store, group="summary")


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(b"x")])
def test_a_damaged_summary_is_not_handed_out(known, store, harm):
    harm(Path(summarised(known.make(store)), "summary/n_ok/c.0"))
    with pytest.raises(StoreError, match="no intact summary"):
        open_summary(store)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 200_000), st.integers(1, 40), st.integers(0, 500))
def test_blocks_cover_each_replicate_once(replicates, parameters, points):
    names = tuple(map(str, range(parameters)))
    layout = Layout.plan({"method": ("a",), "sigma": (1.0,), "N": (5,)}, replicates, names, ("x",), points)
    spans = [layout.span(block) for block in layout.blocks()]
    assert [span.start for span in spans] + [replicates] == [0] + [span.stop for span in spans]
    assert all(spans)
    assert Layout.from_dict(layout.to_dict()) == layout


def test_ten_million_fits_need_few_files():
    grid = {"method": ("a",), "sigma": (1.0, 2.0, 3.0), "N": (5, 6, 7)}
    layout = Layout.plan(grid, 1_111_112, ("a", "b", "c"), ("x",))
    assert len(list(layout.blocks())) * len(layout.fit_arrays) < 3000


def test_results_in_any_order_cost_one_write_of_each_file(known, store):
    written = Counter()

    class Counting(LocalFiles):
        def put(self, items, durable=True):
            written.update(items.keys())
            super().put(items, durable=False)

    files = Counting(store)
    assert files.lock()
    writer = known.writer(files, known.grid | {"sigma": np.arange(20.0).tolist()}, 3)
    written.clear()
    for replicate, block in itertools.product([2, 0, 1], writer.layout.blocks()):
        rows = np.array([replicate])
        writer.put(block, rows, known.records(writer.layout.labels(block.cell), rows))
    writer.flush()
    files.unlock()
    assert (set(written.values()), known.count_right(store)) == ({1}, 120)


def test_a_slow_disk_does_not_hold_up_the_caller_and_its_failure_is_not_lost(known, store, monkeypatch):
    def put(replicate):
        rows, block = np.array([replicate]), Block((0, 0, 0), 0)
        writer.put(block, rows, known.records(writer.layout.labels(block.cell), rows))
        writer.flush(wait=False)

    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with locked(store) as files:
        writer, gate, together = known.writer(files), threading.Event(), threading.Semaphore(0)
        monkeypatch.setattr("os.fsync", lambda descriptor: (together.release(), gate.wait(60)))
        put(0), put(1)
        assert all(together.acquire(timeout=60) for _ in range(5))  # several syncs are under way at once
        assert known.count_right(store) == 0
        gate.set()
        writer.flush()
        assert known.count_right(store) == 2
        monkeypatch.setattr("os.fsync", fail)
        with pytest.raises(StoreError, match="No space"):
            put(2), writer.flush()
    assert known.count_right(store) == 2
