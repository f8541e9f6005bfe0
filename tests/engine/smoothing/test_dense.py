"""The banded, compiled smoother against a dense one that is written from the formulas."""

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import BSpline

from data2ld.engine import PC, Data2LD, Model, fit

BREAKS = [0, 2, 3, 3, 3, 4, 5.5, 7, 8.5, 10]
MODEL = Model("x'' = -k*exp(-d*t)*x - c*x' + k*step(3)", basis={"order": 5, "breaks": BREAKS})
TIMES = np.sort(np.random.default_rng(1).uniform(0, 10, 45)).round(1)
KNOTS = np.pad(np.array(BREAKS, float), 4, mode="edge")
BASIS = BSpline(KNOTS, np.eye(len(KNOTS) - 5), 4)
PHI = BASIS(TIMES)
_nodes, _weights = np.polynomial.legendre.leggauss(12)
_edges = np.unique(BREAKS)
NODES = (_edges[:-1, None] + np.diff(_edges)[:, None] * (_nodes + 1) / 2).ravel()
WEIGHTS = (np.diff(_edges)[:, None] * _weights / 2).ravel()
RHO = 0.8
LAMBDA = len(TIMES) / 10 * RHO / (1 - RHO)


def inner(theta, y):
    """The coefficients, and A."""
    k, d, c = theta
    operator = BASIS(NODES, 2) + c * BASIS(NODES, 1) + (k * np.exp(-d * NODES))[:, None] * BASIS(NODES)
    matrix = PHI.T @ PHI + LAMBDA * operator.T @ (WEIGHTS[:, None] * operator)
    return np.linalg.solve(matrix, PHI.T @ y + LAMBDA * operator.T @ (WEIGHTS * k * (NODES >= 3))), matrix


@pytest.fixture(scope="module")
def y(integrate):
    x = integrate(
        lambda t, x: [x[1], -1.5 * np.exp(-0.05 * t) * x[0] - 0.3 * x[1] + 1.5 * (t >= 3)], [1, 0], TIMES, [3]
    )
    return x[0] + 0.05 * (1 + TIMES / 5) * np.random.default_rng(2).standard_normal(len(TIMES))


class Dense:
    def __init__(self, result, y):
        theta = np.array([result.estimate[name] for name in "kdc"])
        self.coefficients, matrix = inner(theta, y)
        tangent = np.column_stack(
            [(inner(theta + h, y)[0] - inner(theta - h, y)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
        )
        self.jacobian, direct = PHI @ tangent, np.linalg.solve(matrix, PHI.T)
        self.smoother, identity = PHI @ direct, np.eye(len(y))
        self.theta_by_y = np.linalg.pinv(self.jacobian) @ (identity - self.smoother)
        self.c_by_y = direct + tangent @ self.theta_by_y
        self.hat, self.residuals = PHI @ self.c_by_y, y - PHI @ self.coefficients
        self.freedom = ((identity - self.hat) ** 2).sum()
        self.variance = self.residuals @ self.residuals / self.freedom


def test_the_estimate_is_stationary_and_its_errors_follow_the_formulas(y):
    result = fit(MODEL, {"t": TIMES, "x": y}, Data2LD(rho=RHO))
    dense = Dense(result, y)
    stderr = np.sqrt(dense.variance * (dense.theta_by_y**2).sum(axis=1))
    assert result.status == "ok"
    assert np.abs(np.linalg.pinv(dense.jacobian) @ dense.residuals / stderr).max() < 0.005
    assert [result.stderr[name] for name in "kdc"] == pytest.approx(stderr, rel=1e-6)
    assert result.rss == pytest.approx(dense.residuals @ dense.residuals, rel=1e-8)
    assert result.df == pytest.approx(len(y) - dense.freedom, rel=1e-7)
    assert result.diagnostics["smoother_df"] == pytest.approx(
        np.trace(2 * dense.smoother) - (dense.smoother**2).sum()
    )
    assert result.diagnostics["gcv"] == pytest.approx(len(y) * result.rss / dense.freedom**2)
    assert np.ptp(result.interval(0.9)["k"]) == pytest.approx(
        2 * stats.t.ppf(0.95, dense.freedom) * stderr[0]
    )


@pytest.mark.parametrize("kind", ["model", "sandwich"])
def test_the_bands_use_the_whole_map_from_data_to_curve(y, kind):
    result = fit(MODEL, {"t": TIMES, "x": y}, Data2LD(rho=RHO, stderr=kind))
    dense, grid = Dense(result, y), np.linspace(0, 10, 23)
    noise = dense.variance if kind == "model" else dense.residuals**2 / (1 - dense.hat.diagonal())
    variance = ((BASIS(grid) @ dense.c_by_y) ** 2 * noise).sum(axis=1)
    quantile = stats.t.ppf(0.975, dense.freedom)
    curve = result.predict(grid).sel(state="x")
    np.testing.assert_allclose(curve["curve"], BASIS(grid) @ dense.coefficients, atol=1e-8)
    np.testing.assert_allclose(curve["upper"] - curve["curve"], quantile * np.sqrt(variance), rtol=1e-6)
    np.testing.assert_allclose(
        curve["curve"] - curve["prediction_lower"], quantile * np.sqrt(variance + dense.variance), rtol=1e-6
    )
    assert [result.stderr[name] for name in "kdc"] == pytest.approx(
        np.sqrt((dense.theta_by_y**2 * noise).sum(axis=1)), rel=1e-6
    )


def test_the_surface_is_the_dense_criterion(y):
    result = fit(MODEL, {"t": TIMES, "x": y}, Data2LD(rho=RHO))
    surface = result.surface({"c": [0.1, 0.6], "k": [0.5, 1, 3]}, RHO)
    for c in surface["c"].values:
        for k in surface["k"].values:
            residuals = y - PHI @ inner((k, result.estimate["d"], c), y)[0]
            assert surface.sel(c=c, k=k) == pytest.approx(residuals @ residuals, rel=1e-7)


def test_lambda_has_the_meaning_of_the_paper_and_pc_takes_the_least_gcv(y):
    data, grid = {"t": TIMES, "x": y}, [LAMBDA / 30, LAMBDA, LAMBDA * 30]
    each = [fit(MODEL, data, PC(lambdas=value)) for value in grid]
    assert each[1].estimate == pytest.approx(fit(MODEL, data, Data2LD(rho=RHO)).estimate, rel=1e-3)
    assert (
        fit(MODEL, data, PC(lambdas=grid)).estimate == min(each, key=lambda r: r.diagnostics["gcv"]).estimate
    )


def test_gcv_stops_at_the_best_rung(y):
    data, model = {"t": TIMES, "x": y}, Model("x'' = -k*x - c*x' + k*step(3)")
    chosen = fit(model, data, Data2LD(rho="gcv"))
    gamma = np.log(chosen.diagnostics["rho"] / (1 - chosen.diagnostics["rho"]))
    for shift in (-2, 2):
        assert (
            fit(model, data, Data2LD(rho=1 / (1 + np.exp(-gamma - shift)))).diagnostics["gcv"]
            > chosen.diagnostics["gcv"]
        )
