"""Stores of scenarios and models, of real data sets, and of settings that stop early."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from data2ld.storage import StoreError, open_fits
from data2ld.storage.internal import NOT_RECORDED, SKIPPED, Block, Layout, Store, Writer, locked

ATTRIBUTES = {"campaign": {"name": "layout"}}


def write(store, layout, values=None, **options):
    """`values(labels, replicates)` gives the records of each block, but for their status."""
    with locked(store) as files:
        truth = np.arange(np.prod(layout.truth_shape), dtype=float).reshape(layout.truth_shape)
        writer = Writer(files, layout, None if layout.datasets else truth, ATTRIBUTES, **options)
        for block in writer.layout.blocks() if values else ():
            rows = np.array(writer.layout.span(block))
            writer.put(block, rows, {"status": np.ones(len(rows)), **values(layout.labels(block.cell), rows)})
        writer.flush()
    Store(store).verify()
    return xr.open_zarr(store, chunks=None).load()


def test_a_new_model_brings_parameters_and_states_and_the_old_ones_keep_their_labels(store):
    grid = {"method": ["nls"], "model": ["simple"], "scenario": ["late", "early"], "r": [0.0, 0.1, 0.2]}
    records = {"estimate": np.array([[1.0, 2.0]] * 2), "curve_rmse": np.full((2, 1), 3.0)}
    write(store, Layout.plan(grid, 2, ["k", "a"], ["x"], models={"simple": ["k", "a"]}), lambda *_: records)
    models = {"simple": ["k", "a"], "full": ["a", "r", "k"]}
    fits = write(store, Layout.plan(grid | {"model": models}, 2, "ark", ["u", "x"], models=models))

    assert fits.estimate.dims == ("method", "model", "scenario", "r", "replicate", "parameter")
    assert fits.truth.dims == ("scenario", "r", "parameter")
    assert fits.in_model.values.tolist() == [[True, True, True], [True, False, True]]
    simple = fits.sel(model="simple", scenario="late", r=0.1, replicate=1).squeeze()
    np.testing.assert_equal((simple.estimate.values, simple.curve_rmse.values), ([2, np.nan, 1], [np.nan, 3]))
    assert not fits.status.sel(model="full").any()


def real(datasets):
    return Layout.plan({"method": ["nls", "pc"]}, datasets, ["k"], ["x"])


def test_data_sets_move_by_label_and_a_changed_one_becomes_pending(store):
    wells = {f"well {n}": f"v{n}" for n in range(0, 3000, 2)}
    write(store, real(wells), lambda _, rows: {"estimate": 2.0 * rows[:, None]})
    wells = {f"well {n}": f"v{n}" for n in range(3000, 1, -1)} | {"well 1024": "edited"}
    fits = write(store, real(wells))

    assert fits.estimate.dims == ("method", "dataset", "parameter")
    assert not {"truth", "curve_rmse", "replicate"} & {*fits.variables}
    assert dict(zip(fits.dataset.values, fits.digest.values, strict=True)) == wells
    expected = [n if n % 2 == 0 and n not in (1024, 3000) else np.nan for n in range(3000, 1, -1)]
    np.testing.assert_equal(fits.estimate.loc["pc", :, "k"].values, expected)
    assert (fits.status == fits.estimate.notnull()).all()
    assert Path(store, "zarr.json").stat().st_size < 20_000


@pytest.mark.parametrize("copy", ["dataset/c.0", "digest/c.0", "status/datasets.*"])
def test_either_copy_of_the_list_of_data_sets_mends_the_other(store, contents, copy):
    layout = real({"b": "1", "ä": "2"})
    write(store, layout, lambda _, rows: {"estimate": 1.0 * rows[:, None]})
    expected = contents(store)
    next(Path(store).glob(copy)).write_bytes(b"[")
    assert Store(store).layout.datasets == ("b", "ä")
    write(store, layout)
    assert contents(store) == expected


def test_skipped_fits_are_neither_pending_nor_damage_until_the_evidence_changes(known, store):
    def statuses():
        Store(store).verify()
        return np.bincount(xr.open_zarr(store).status.values[0, 0, 0], minlength=7)[[0, SKIPPED]].tolist()

    def stop(writer):
        writer.skip((0, 0, 0), 5)
        writer.flush()
        assert statuses()[1] == writer.layout.replicates - 10

    with locked(store) as files:
        writer = known.writer(files, replicates=3000)
        writer.put(Block((0, 0, 0), 0), np.arange(10), known.records({}, np.arange(10)))
        stop(writer)
        assert (statuses(), len(list(Path(store, "estimate").glob("c.*")))) == ([0, 2990], 1)
        assert [failure.replicate for failure in writer.store.failures()] == [3]
        writer = known.writer(files, replicates=3001)
        assert statuses() == [2991, 0]
        stop(writer)
        assert writer.reset_failures() == 1
        assert statuses() == [2992, 0]


def test_a_method_is_redone_alone(store):
    layout = real({"a": "1"})
    write(store, layout, lambda *_: {"estimate": np.ones((1, 1))})
    np.testing.assert_equal(write(store, layout, redo=["nls"]).estimate.values.ravel(), [np.nan, 1])


def test_flags_follow_cf_and_more_may_come(store):
    def layout(*flags):
        return Layout.plan({"method": ["nls"]}, 3, ["k"], ["x"], flags=flags)

    write(store, layout("low", "high"), lambda *_: {"flags": np.array([0, 3, np.nan])})
    flags = write(store, layout("low", "high", "later")).flags
    assert flags.values.tolist() == [[0, 3, NOT_RECORDED]]
    assert (flags.flag_meanings, flags.flag_masks) == ("low high later not_recorded", [1, 2, 4, NOT_RECORDED])


def test_the_store_gives_way_to_swept_parameters_of_its_own_names(store):
    grid = {"method": ["nls", "pc"], "model": [1.0], "aic": [2.0], "flags": [3.0], "estimator": [4.0]}
    layout = Layout.plan(grid, 1, list(grid)[1:], ["x"])
    fits = write(store, layout, lambda labels, _: {"aic": np.array([len(labels["method"]) / 2])})
    assert fits.truth.dims == (*layout.swept, "parameter") == (*list(grid)[1:], "parameter")
    assert open_fits(store).aic_.sel(estimator_="nls", estimator=4.0, aic=2.0).values.item() == 1.5
    assert fits.flags_.flag_meanings == "not_recorded"


def test_estimator_is_a_coordinate_and_open_fits_indexes_it(known, store):
    plain, fits = xr.open_zarr(known.make(store)), open_fits(store)
    assert plain.estimate.estimator.values.tolist() == ["data2ld", "nls"]
    assert "estimator" in fits.xindexes
    xr.testing.assert_equal(fits.sel(estimator="nls", sigma=0.1), fits.sel({"method": "nls", "sigma": 0.1}))


@pytest.mark.parametrize("swept", ["n", "Status"])
def test_names_that_differ_only_by_case_are_refused_on_a_disk_that_ignores_it(store, tmp_path, swept):
    def ignore_case(folder):
        Path(folder, "status").mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):  # it does already
            Path(folder, "STATUS").symlink_to("status")
            Path(folder, "status/WRITER.LOCK").symlink_to("writer.lock")

    layout = Layout.plan({"method": ["nls"], "N": [5], swept: [0.5]}, 1, [swept], ["x"])
    ignore_case(tmp_path / "new")
    with pytest.raises(StoreError, match=rf"ignores letter case.* {swept} .*Rename"):
        write(tmp_path / "new", layout)
    assert not (tmp_path / "new/zarr.json").exists()
    if not (tmp_path / "NEW").exists():
        assert write(store, layout)[swept].values.tolist() == [0.5]
        ignore_case(store)  # as if it were copied to such a disk
        with pytest.raises(StoreError, match="ignores letter case"):
            open_fits(store)
