"""What the data cannot determine is said, and so is what the residuals show."""

import json
import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

from data2ld.engine import NLS, Data2LD, Model, fit

T = np.linspace(0, 10, 60)
NOISE = np.random.default_rng(0).standard_normal(len(T))
DECAY = {"t": T, "x": 2 * np.exp(-0.5 * T) + 0.02 * NOISE}


@pytest.mark.parametrize("method", ["data2ld", "nls", "pc", "sa"])
@pytest.mark.parametrize(
    ("equation", "said"),
    [
        ("x' = -a*b*x + c", "only the product a*b"),
        ("x' = -a/b*x + c", "only the ratio a/b"),
        ("x' = -(a + b)*x + c", "only the sum a + b"),
        ("x' = -k*x + c + a*step(20) + b*step(30)", "cannot determine a and b"),
    ],
)
def test_an_undetermined_parameter_is_named_and_has_no_finite_error(method, equation, said):
    result, plain = fit(Model(equation), DECAY, method), fit(Model("x' = -k*x + c"), DECAY, method)
    assert result.stderr["a"] == result.stderr["b"] == np.inf
    assert result.interval()["a"] == (-np.inf, np.inf)
    assert said in result.warnings[0]
    assert result.stderr["c"] == pytest.approx(plain.stderr["c"], rel=0.02)
    assert result.df == pytest.approx(plain.df, abs=0.1)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["parameters"]["a"]["stderr"] is None


@pytest.mark.parametrize("method", ["data2ld", "nls"])
def test_a_gain_that_trades_against_a_hidden_state_is_undetermined(method):
    data = {"t": T, "x": np.exp(-0.2 * T) - np.exp(-T) + 0.005 * NOISE}
    model = Model(
        "g' = -a*g; x' = f*g - b*x", initial={"x": 0}, parameters={"a": {"start": 2}, "b": {"start": 0.1}}
    )
    result = fit(model, data, method)
    assert result.status == "ok"
    assert result.stderr["f"] == result.initial["g(0)"][1] == np.inf
    assert abs(result.estimate["a"] - 1) < 3 * result.stderr["a"] < 0.05
    bands = result.predict([1.0])["upper"]
    assert np.isinf(bands.sel(state="g")) and np.isfinite(bands.sel(state="x"))


@pytest.mark.parametrize("method", ["data2ld", "nls", "pc", "sa"])
def test_as_many_unknowns_as_observations_is_not_ok(method):
    result = fit(Model("x' = -k*x + c"), {"t": [0, 1, 2], "x": [3, 2, 1.5]}, method)
    assert result.status != "ok"
    assert not np.isfinite(list(result.stderr.values())).any()


@pytest.mark.parametrize("method", ["data2ld", "nls"])
def test_data_without_noise_are_fitted_to_many_digits(method):
    result = fit(Model("x'' = -k*x - c*x'"), {"t": T, "x": np.exp(-0.1 * T) * np.cos(2 * T)}, method)
    assert (result.status, result.warnings) == ("ok", [])
    assert result.estimate == pytest.approx({"k": 4.01, "c": 0.2}, rel=1e-7)


@pytest.mark.parametrize("method", ["data2ld", "nls", "pc", "sa"])
def test_a_model_with_no_free_parameter_fits_its_initial_value(method):
    result, shape = fit(Model("x' = -0.5*x"), DECAY, method), np.exp(-0.5 * T)
    assert (result.status, result.estimate) == ("ok", {})
    assert result.initial["x(0)"][0] == pytest.approx(shape @ DECAY["x"] / (shape @ shape), rel=0.005)


def test_residuals_that_break_the_assumptions_are_reported():
    times, noise = np.linspace(0, 10, 300), np.random.default_rng(1).standard_normal(300)

    def warnings(errors, method="data2ld"):
        return " ".join(
            fit(Model("x' = -k*x"), {"t": times, "x": np.exp(-0.3 * times) + 0.01 * errors}, method).warnings
        )

    assert not warnings(noise)
    assert "autocorrelated" in warnings(lfilter([1], [1, -0.7], noise))
    assert "uneven" in warnings(noise * (1 + times))
    assert not warnings(noise * (1 + times), Data2LD(stderr="sandwich"))


@pytest.mark.parametrize("method", [Data2LD, NLS])
def test_sandwich_errors_are_those_of_a_regression(method):
    y = 1 + 0.5 * T + 0.01 * (1 + T**2) * NOISE
    matrix = np.column_stack([T, np.ones(len(T))])
    pull = np.linalg.pinv(matrix)
    variances = (y - matrix @ pull @ y) ** 2 / (1 - (matrix @ pull).diagonal())
    result = fit(Model("x' = slope"), {"t": T, "x": y}, method(stderr="sandwich"))
    assert [result.stderr["slope"], result.initial["x(0)"][1]] == pytest.approx(
        np.sqrt(pull**2 @ variances), rel=0.02
    )


@pytest.mark.parametrize("method", ["data2ld", "nls"])
def test_a_result_survives_pickling(method):
    result = fit(Model("x' = -k*x"), DECAY, method)
    before = result.predict([1, 12])
    assert pickle.loads(pickle.dumps(result)).predict([1, 12]).equals(before)
