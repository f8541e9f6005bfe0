"""The measures against plain NumPy, and their Monte Carlo errors against resampling."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from data2ld.orchestrator import summarise
from data2ld.orchestrator.summaries import measures, tiles
from data2ld.orchestrator.summaries.catalogue import MEASURES
from data2ld.orchestrator.summaries.moments import Moments

FIELDS = ("status", "seconds", "estimate", "stderr", "lower", "upper", "curve_rmse")


def plain(fits, other, truth, bound):
    """Every measure of one parameter in one cell, written out. `other` holds a second method's fits."""
    status, seconds, estimate, stderr, lower, upper, curve = fits
    ok, done = status == 1, status > 0
    interval = ok & ~np.isnan(lower)
    covers = (lower <= truth) & (truth <= upper)
    mean = estimate[ok].mean()
    rmse = np.sqrt(np.mean((estimate[ok] - truth) ** 2))
    model_se = np.sqrt(np.mean(stderr[ok & np.isfinite(stderr)] ** 2))
    both = ok & (other[0] == 1)
    intervals = both & interval & ~np.isnan(other[4])
    curves = both & ~np.isnan(curve) & ~np.isnan(other[6])
    return {
        "bias": mean - truth,
        "empirical_se": estimate[ok].std(ddof=1),
        "rmse": rmse,
        "efficiency": bound**2 / rmse**2,
        "model_se": model_se,
        "model_se_error": model_se / estimate[ok].std(ddof=1) - 1,
        "coverage": covers[interval].mean(),
        "be_coverage": ((lower <= mean) & (mean <= upper))[interval].mean(),
        "coverage_all": (covers & ok)[done].mean(),
        "width": (upper - lower)[ok & np.isfinite(upper)].mean(),
        "curve_rmse": np.nanmean(curve[ok]),
        "seconds_mean": seconds[done].mean(),
        "seconds_median": np.median(seconds[done]),
        "seconds_p95": np.percentile(seconds[done], 95),
        "bias_diff": estimate[both].mean() - other[2][both].mean(),
        "rmse_diff": np.sqrt(np.mean((estimate[both] - truth) ** 2))
        - np.sqrt(np.mean((other[2][both] - truth) ** 2)),
        "coverage_diff": covers[intervals].mean()
        - ((other[4] <= truth) & (truth <= other[5]))[intervals].mean(),
        "curve_rmse_diff": (curve - other[6])[curves].mean(),
        "n_pending": (status == 0).sum(),
        "n_done": done.sum(),
        "n_ok": ok.sum(),
        "n_failed": (status > 1).sum(),
        "n_not_converged": (status == 2).sum(),
        "n_error": (status == 3).sum(),
        "n_timed_out": (status == 4).sum(),
        "n_crashed": (status == 5).sum(),
        "n_timed": done.sum(),
        "n_stderr": (ok & np.isfinite(stderr)).sum(),
        "n_interval": interval.sum(),
        "n_width": (ok & np.isfinite(upper)).sum(),
        "n_curve": (ok & ~np.isnan(curve)).sum(),
        "n_pairs": both.sum(),
        "n_interval_pairs": intervals.sum(),
        "n_curve_pairs": curves.sum(),
    }


def cell_of(raw, summary, method, versus, place):
    """The arguments of `plain`, and the summary's own numbers."""
    here = raw.sel(place).isel(state=0)
    fits, other = (np.array([here[name].sel({"method": m}) for name in FIELDS]) for m in (method, versus))
    found = summary.sel({"method": method, "versus": versus, **place}).isel(state=0)
    return fits, other, float(here["truth"]), found


@pytest.mark.parametrize("tile_numbers", [1, 10**6], ids=["many tiles", "one tile"])
def test_every_measure_equals_plain_numpy(fill, study, monkeypatch, tile_numbers):
    monkeypatch.setattr(tiles, "_TILE_NUMBERS", tile_numbers)
    store = fill(study(("sa", "nls", "pc"), 1101, sigma=[0.05], beta1=[0.1, 0.2]), faults=0.03)
    raw, summary = xr.open_zarr(store).load(), summarise(store)
    for n, beta1, parameter in itertools.product([21, 51], [0.1, 0.2], ["beta1", "alpha"]):
        for method, versus in ("nls", "sa"), ("sa", "pc"), ("pc", "nls"):
            place = {"sigma": 0.05, "N": n, "beta1": beta1, "parameter": parameter}
            fits, other, truth, found = cell_of(raw, summary, method, versus, place)
            assert truth == (beta1 if parameter == "beta1" else 0.39)
            expected = plain(fits, other, truth, float(found["bound"]))
            assert expected.keys() == MEASURES.keys() - {"bound"}
            assert {name: float(found[name]) for name in expected} == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("skew", [0, 0.25], ids=["normal", "skewed"])
def test_monte_carlo_errors_agree_with_a_bootstrap(fill, study, skew):
    def alter(labels, records):
        truth = np.array([0.05, 0.15, 0.39])
        z = (records["estimate"] - truth) / (4 * truth * 0.05 / 21**0.5)
        shift = (records["estimate"] - truth) * skew * np.clip(z, 0, 5)
        for name in "estimate", "lower", "upper":
            records[name] += shift

    store = fill(study(replicates=2000, sigma=[0.05], N=[21]), faults=0.02, alter=alter)
    place = {"sigma": 0.05, "N": 21, "parameter": "alpha"}
    fits, other, truth, found = cell_of(xr.open_zarr(store).load(), summarise(store), "data2ld", "nls", place)
    draws = np.random.default_rng(0).integers(2000, size=(1000, 2000))
    resampled = pd.DataFrame([plain(fits[:, k], other[:, k], truth, float(found["bound"])) for k in draws])
    expected = {name: resampled[name].std() for name, measure in MEASURES.items() if measure.denominator}
    assert {name: float(found[f"{name}_mcse"]) for name in expected} == pytest.approx(expected, rel=0.15)


def test_normal_estimates_get_the_textbook_errors(fill, study):
    found = summarise(fill(study(["nls"], 20_000, sigma=[0.05], N=[21]))).isel(parameter=0).squeeze()
    n = 20_000
    assert found["bias_mcse"] == pytest.approx(found["empirical_se"].item() / n**0.5)
    assert found["empirical_se_mcse"] == pytest.approx(
        found["empirical_se"].item() / (2 * (n - 1)) ** 0.5, rel=0.03
    )
    assert found["coverage_mcse"] ** 2 == pytest.approx(
        (found["coverage"] * (1 - found["coverage"])).item() / n
    )


def test_cells_with_no_fit_one_fit_or_no_noise(awkward):
    summary = summarise(awkward)
    none, one = (summary.sel({"method": "=1+1", "sigma": sigma, "N": 21}) for sigma in (0, 0.05))
    assert (none["n_ok"], one["n_ok"]) == (0, 1)
    for name in "bias", "rmse", "coverage", "width", "curve_rmse", "efficiency":
        assert none[name].isnull().all()
        assert one[f"{name}_mcse"].isnull().all()
    assert (none["coverage_all"] == 0).all()
    assert one["bias"].sel(parameter="alpha") == pytest.approx(0.2 - 0.39)
    assert one["empirical_se"].isnull().all()
    exact = summary.sel({"method": "a_b%", "sigma": 0})
    for name in "bound", "rmse", "rmse_mcse":
        assert (exact[name] == 0).all()
    assert exact["efficiency"].isnull().all()


@pytest.mark.parametrize("known", ["estimated", "known"])
def test_the_bound_matches_the_reference(fill, study, shared, known):
    reference = pd.read_csv(shared / "reference" / "cramer-rao.csv").query("initial_state == @known")
    keys = study(["nls"], 2, sigma=[0.05], N=[21, 51, 101]).to_dict()
    if known == "known":
        keys["model"]["initial"] = {"x": 0, "x'": 0}
    bound = summarise(fill(study(keys=keys)))["bound"].sel(sigma=0.05)
    assert len(reference) == bound.size
    for row in reference.itertuples():
        expected = 0.05 * row.range * row.bound_per_unit_noise_sd
        assert bound.sel(N=row.N, parameter=row.parameter) == pytest.approx(expected, rel=5e-5)


def test_efficiency_needs_a_finite_positive_bound():
    found = measures.efficiency(np.array([1, 0, np.inf]), np.full(3, 2.0), np.full(3, 0.1))
    np.testing.assert_allclose(found["efficiency"], [0.25, np.nan, np.nan])


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(0, 10**6), st.lists(st.integers(0, 40), max_size=5), st.sampled_from([0, 1e8]))
def test_moments_do_not_depend_on_the_cuts(seed, cuts, offset):
    rng = np.random.default_rng(seed)
    x, y = offset + rng.standard_normal((2, 40))
    counts = np.arange(40) >= rng.integers(35)
    x[~counts] = np.nan
    parts = [Moments.of(counts[k], x[k], y[k]) for k in np.split(np.arange(40), sorted(cuts))]
    total = sum(parts[1:], parts[0])
    assert total.n == counts.sum()
    assert total.mean(1) == pytest.approx(y[counts].mean(), rel=1e-12, abs=1e-12)
    assert total.covariance(0, 1) == pytest.approx(np.cov(x[counts], y[counts])[0, 1], abs=1e-6)
