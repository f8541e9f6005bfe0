"""SFT against quadrature of its density, and SA against least squares."""

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.signal import lfilter

from data2ld.engine import SA, SFT, Model, fit
from data2ld.engine.inference.chains import effective_size, split_rhat


@pytest.mark.parametrize("lambdas", [[0.05, 0.3, 2, 20], [0.05, 0.1, 0.3, 1, 5, 20]])
def test_sft_samples_its_density_although_the_chains_that_it_swaps_with_differ(lambdas):
    times, breaks = np.linspace(0, 4, 12), np.linspace(0, 4, 5)
    y = 1 + 2 * np.exp(-times) + 0.15 * np.random.default_rng(0).standard_normal(12)
    basis = BSpline(np.pad(breaks, 3, mode="edge"), np.eye(7), 3)
    nodes, weights = np.polynomial.legendre.leggauss(5)
    nodes, weights = (breaks[:-1, None] + (nodes + 1) / 2).ravel(), np.tile(weights / 2, 4)
    k, a = (x.ravel() for x in np.meshgrid(np.linspace(-3, 6, 250), np.linspace(-5, 8, 250)))

    def moments(weight):
        operator = basis(nodes, 1) + k[:, None, None] * basis(nodes)
        pulled = weight * operator.swapaxes(1, 2) * weights
        side = basis(times).T @ y + pulled.sum(axis=2) * a[:, None]
        c = np.linalg.solve(basis(times).T @ basis(times) + pulled @ operator, side[..., None])
        rss = ((y - (basis(times) @ c)[..., 0]) ** 2).sum(axis=1)
        penalty = ((operator @ c)[..., 0] - a[:, None]) ** 2 @ weights
        density = rss**-6 * np.exp(-weight * penalty / 2 - (k**2 + a**2) / 2)
        mean = np.average([k, a], axis=1, weights=density)
        return mean, np.sqrt(np.average(([k, a] - mean[:, None]) ** 2, axis=1, weights=density))

    model = Model("x' = -k*x + a", basis={"order": 4, "breaks": breaks})
    result = fit(
        model, {"t": times, "x": y}, SFT(lambdas=lambdas, prior_sd=1, iterations=200_000, burn_in=0.1)
    )
    (mean, sd), ess = moments(lambdas[-1]), result.diagnostics["ess"]
    assert (moments(lambdas[0])[1] > 1.5 * sd).all()  # so a wrong swap would show
    assert min(result.diagnostics["swap_rates"]) > 0.2
    assert ess > 10_000
    np.testing.assert_allclose((list(result.estimate.values()) - mean) / sd, 0, atol=4 / np.sqrt(ess))
    np.testing.assert_allclose(list(result.stderr.values()), sd, rtol=4 / np.sqrt(ess))
    assert np.ptp(result.interval(0.5)["k"]) < 0.4 * np.ptp(result.interval()["k"])


def test_the_diagnostics_know_an_autoregression_and_a_drift():
    draws = lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal((100_000, 2)), axis=0)
    assert effective_size(draws) == pytest.approx(100_000 * 0.1 / 1.9, rel=0.15)
    assert (split_rhat(draws) < 1.01).all()
    assert (split_rhat(draws + np.linspace(0, 5, 100_000)[:, None]) > 1.1).all()


@pytest.fixture(scope="module")
def impacts(integrate):
    def make(count, sigma, seed):
        times = np.linspace(0, 60, count)
        x = integrate(
            lambda t, x: [x[1], -0.05 * x[0] - 0.15 * x[1] + 0.39 * (14 <= t < 15)], [0, 0], times, [14, 15]
        )[0]
        return {"t": times, "x": x + sigma * np.ptp(x) * np.random.default_rng(seed).standard_normal(count)}

    starts = {name: {"start": 0.01} for name in ("beta0", "beta1", "alpha")}
    model = Model("x'' = -beta0*x - beta1*x' + alpha*pulse(14, 15)", parameters=starts)
    return model, [make(n, s, k) for n in (21, 51, 101) for s in (0.01, 0.05, 0.1) for k in range(5)]


def test_sa_ends_near_the_best_sum_of_squares(impacts):
    model, sets = impacts
    near = [fit(model, data, "sa", seed=k).rss < 1.01 * fit(model, data).rss for k, data in enumerate(sets)]
    assert np.mean(near) >= 0.95


def test_the_schedule_of_the_paper_barely_cools_and_says_so(impacts):
    model, sets = impacts
    result = fit(model, sets[-11], SA(schedule="paper"))
    assert result.rss > 2 * fit(model, sets[-11]).rss
    assert result.status == "not_converged"
