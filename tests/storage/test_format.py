"""A store that version 0.1.0 wrote and grew. Users hold such stores: never write format-1.zip again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from data2ld.orchestrator import Campaign, run, status
from data2ld.orchestrator.summaries.job import compute_summary
from data2ld.storage import open_fits, open_summary

GUESSES = [1, 1, 2, 1, 3, 1, 1, 1, 1, 1, 2, 1, 1, 2, 1, 2]
LAST_CELL = [1.0754015752389119, 1.0103775026062662, 0.9049042229985209, 0.8351766218709283]


@pytest.fixture
def old(store):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), store)
    return store


def test_a_store_of_format_1_opens_whole(old):
    fits = open_fits(old).load()
    plain = xr.open_zarr(old).load()
    xr.testing.assert_identical(fits[list(plain)].drop_vars("estimator"), plain)
    assert fits.format_version == 1
    assert set(fits) == {
        *("status", "estimate", "stderr", "lower", "upper"),
        *("curve_rmse", "seconds", "truth", "curve", "curve_time"),
        *("loglik", "aic", "bic", "flags"),
    }
    assert fits.estimate.dims == ("method", "sigma", "N", "k", "replicate", "parameter")
    assert fits.status.values.ravel().tolist() == GUESSES + [1] * 16
    assert fits.estimate.loc["nls", 0.05, 9, 1.0, :, "k"].values.tolist() == LAST_CELL
    for name in "estimate", "stderr", "lower", "upper", "curve_rmse":
        assert np.flatnonzero(fits[name].isnull()).tolist() == [GUESSES.index(3)]
    errors = fits.curve - 2 * np.exp(-fits.k * fits.curve_time)
    xr.testing.assert_allclose((errors**2).mean("point") ** 0.5, fits.curve_rmse)

    found = status(old)  # which reads every chunk against its checksum
    assert (found.state, found.failures[-1].message) == ("complete", "ValueError: no luck")
    saved = open_summary(old)
    xr.testing.assert_allclose(saved.drop_vars("estimator"), compute_summary(old)[list(saved)])


@pytest.mark.slow
def test_a_store_of_format_1_can_be_grown(old):
    before = open_fits(old).load()
    campaign = Campaign(**before.campaign).with_replicates(5)
    assert run(campaign, old, workers=1, allow_code_change=True).done == 40
    xr.testing.assert_equal(open_fits(old).isel(replicate=slice(4)).load(), before)
