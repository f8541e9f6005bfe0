"""Stores put together from files of different ages, as by a backup during a run."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from data2ld.storage import StoreError, open_summary
from data2ld.storage.internal import Block, Store, Writer, locked, write_summary

BLOCK = Block((0, 0, 0), 0)


def overlay(source, store, folder):
    shutil.copytree(Path(source, folder), Path(store, folder), dirs_exist_ok=True)


def mend(known, store):
    with locked(store) as files:
        mended = known.writer(files).mended
    Store(store).verify()
    return len(mended), known.count_right(store)


@pytest.fixture
def early(known, tmp_path):
    """The same store, when it held 6 of each cell's 10 fits."""
    with locked(tmp_path / "early") as files:
        known.fill(known.writer(files), keep=lambda replicates: replicates[:6])
    return tmp_path / "early"


@pytest.mark.parametrize("folder", ["estimate", "upper", "curve_rmse", "seconds", "flags", "status/seals"])
def test_values_older_than_their_status_are_damage_that_costs_those_fits_alone(known, store, early, folder):
    overlay(early, known.make(store), folder)
    with pytest.raises(StoreError, match="is damaged"):
        Store(store).verify()
    with pytest.raises(StoreError, match="is damaged"):
        Store(store).read(BLOCK, [folder.partition("/")[0]])
    assert mend(known, store) == (4, 24)


def test_a_status_older_than_its_values_is_no_damage_but_outdates_the_summary(known, store, early):
    summary = xr.Dataset({"n_ok": ("method", [18, 18])}, {"method": ["data2ld", "nls"]})
    assert write_summary(known.make(store), summary, Store(store).fingerprint())
    assert open_summary(store).n_ok.sel(estimator="nls") == 18
    for chunk in early.glob("status/c.*"):
        shutil.copy(chunk, Path(store, "status"))
    with pytest.raises(StoreError, match="no intact summary"):
        open_summary(store)
    assert mend(known, store) == (0, 24)


def test_a_value_of_an_earlier_attempt_is_damage(known, store, early):
    with locked(known.make(store)) as files:
        writer = known.writer(files)
        records = known.records(writer.layout.labels(BLOCK.cell), np.array([2]))
        writer.put(BLOCK, np.array([2]), records | {"stderr": np.nextafter(records["stderr"], 0)})
        writer.flush()
    known.make(early)
    overlay(early, store, "stderr")
    assert mend(known, store) == (1, 39)


def test_whole_blocks_of_another_cell_or_campaign_are_damage(known, store, tmp_path):
    """A backup that never deletes keeps the chunks of what had the same name before."""
    layout = Store(known.make(store)).layout
    for chunk in Path(store).rglob("c.0.0.0.0*"):
        shutil.copy(chunk, chunk.with_name(chunk.name.replace("c.0", "c.1", 1)))
    assert mend(known, store) == (1, 30)

    with locked(tmp_path / "corrected") as files:
        Writer(files, layout, np.array([1.0, 2.0]), {"campaign": {"name": "corrected"}})
    overlay(tmp_path / "corrected", store, "")
    assert mend(known, store) == (3, 0)


def test_a_corrupt_chunk_that_no_fit_needs_is_mended(known, store):
    Path(known.make(store), "bic/c.0.0.0.0").write_bytes(b"junk")
    assert mend(known, store) == (1, 40)


def test_a_corrupt_chunk_of_a_block_without_a_status_is_reported(known, store):
    Path(known.make(store), "status/c.0.0.0.0").unlink()
    Path(store, "lower/c.0.0.0.0.0").write_bytes(b"junk")
    with pytest.raises(StoreError, match="damaged: lower"):
        Store(store).verify()
    assert mend(known, store) == (1, 30)
