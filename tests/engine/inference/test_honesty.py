"""What the data cannot determine is said, and so is what the residuals show."""

import json
import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

from data2ld.engine import NLS, Data2LD, Model, fit
from data2ld.engine.base.status import OK
from data2ld.engine.fitting.batch import fit_batch
from data2ld.engine.methods import make_method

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


def test_a_point_that_alone_sets_a_parameter_keeps_its_noise_in_the_sandwich():
    model, data = Model("x' = -k*x + d*impulse(9.9)"), {"t": T, "x": DECAY["x"] + (T > 9.9)}
    for method in (Data2LD, NLS):
        plain, robust = fit(model, data, method()), fit(model, data, method(stderr="sandwich"))
        assert robust.stderr["d"] == pytest.approx(plain.stderr["d"], rel=0.05)


@pytest.mark.parametrize("method", ["data2ld", "nls"])
def test_a_short_series_widens_the_intervals_that_rest_on_it(sample_of, method):
    model, times = Model("a' = -p*a; b' = p*a - q*b", initial={"b": 0}), np.linspace(0, 10, 30)
    a, b = np.exp(-0.6 * times), 1.5 * (np.exp(-0.2 * times) - np.exp(-0.6 * times))

    def fits(rows, count):
        design = sample_of(
            model, {"t": times, "a": a, "b": np.where(np.isin(range(30), rows), b, np.nan)}
        ).design
        noise = np.random.default_rng(0).standard_normal((count, len(design.values)))
        values = design.values + np.array([0.003, 0.02])[design.group] * noise
        return fit_batch(design, make_method(method), values, np.zeros(count, np.uint64))

    three = fits([10, 18, 26], 400)
    assert (three.status == OK).mean() > 0.97
    assert 0.9 < ((three.lower[:, 1] < 0.2) & (three.upper[:, 1] > 0.2)).mean() < 0.98
    assert all("too few observations" in text for text in map(fits([18], 5).messages.get, range(5)))


def test_initial_values_hold_at_the_first_row_even_if_it_is_blank():
    model, x = Model("x' = -k*x", initial={"x": "dose"}), np.where(T > 0.5, DECAY["x"], np.nan)
    result = fit(model, {"t": T, "x": x})
    assert result.estimate["dose"] == pytest.approx(2, abs=0.05)
    assert "put at 0" in result.warnings[0]
    runs = {"t": [*T, *T[3:]], "x": [*DECAY["x"], *DECAY["x"][3:]], "run": [1] * 60 + [2] * 57}
    assert "each experiment's first time" in fit(model, runs, experiment="run").warnings[0]


def test_a_sample_that_misses_an_impulse_by_rounding_sees_it():
    times = np.arange(0, 6, 0.3)
    assert times[3] < 0.9
    data = {"t": times, "x": 3 * np.exp(0.9 - times) * (np.arange(20) >= 3) + 0.01 * NOISE[:20]}
    result = fit(Model("x' = -k*x + d*impulse(0.9)"), data)
    assert result.estimate == pytest.approx({"k": 1, "d": 3}, rel=0.02)
    assert result.predict(times)["curve"][0, 3] == pytest.approx(3, rel=0.02)


def test_the_size_of_the_weights_does_not_change_the_prediction_band():
    plain = fit(Model("x' = -k*x"), DECAY)
    weighted = fit(Model("x' = -k*x"), DECAY | {"w": np.full(60, 2500.0)}, weights="w")
    np.testing.assert_allclose(*(r.predict([1, 5])["prediction_upper"] for r in (plain, weighted)), rtol=1e-4)
