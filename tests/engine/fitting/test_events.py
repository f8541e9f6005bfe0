"""Fits of estimated times, delays and doses with no start values, against SciPy on closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

from data2ld.engine import Data2LD, InputError, Model, fit

METHODS = ["data2ld", "nls", "sa"]


def noise(sd, count, seed=0):
    return sd * np.random.default_rng(seed).standard_normal(count)


def best(curve, values, truth):
    """The least-squares answer from the truth, and its standard errors."""
    found = least_squares(lambda p: curve(*p) - values, truth, xtol=1e-13, ftol=1e-13)
    variance = 2 * found.cost / (len(values) - len(truth))
    return found.x, np.sqrt(np.linalg.inv(found.jac.T @ found.jac).diagonal() * variance)


def agree(result, names, answer, within=0.01):
    assert result.status == "ok", result.message
    within = 0.4 if result.method == "sa" else within
    for name, value, stderr in zip(names, *answer, strict=True):
        assert result.estimate[name] == pytest.approx(value, abs=within * stderr)
        assert result.stderr[name] == pytest.approx(stderr, rel=0.05)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("delay", [0.2, 13.7])
def test_dead_time_under_a_binary_input(method, delay):
    t = np.arange(120.0) * 0.6
    u = np.random.default_rng(3).integers(0, 2, 24).repeat(5).astype(float)

    def curve(tau, gain, theta):
        return gain * np.diff(u, prepend=0) @ -np.expm1(-np.maximum(t - t[:, None] - theta, 0) / tau)

    y = curve(2.5, -3, delay) + noise(0.03, len(t))
    model = Model(
        "tau*y' = -y + K*u(t - theta)", inputs={"u": {"hold": "previous", "before": 0}}, initial={"y": 0}
    )
    agree(
        fit(model, {"t": t, "u": u, "y": y}, method), ["tau", "K", "theta"], best(curve, y, [2.5, -3, delay])
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_break_point_far_from_time_zero(method):
    t = 2000 + np.r_[0, 1, 2, 4, 7, 10, 14, 21, 28, 42, 60, 90]

    def curve(k1, k2, tb, x0):
        return x0 * np.exp(-k1 * (t - 2000) - (k2 - k1) * np.maximum(t - tb, 0))

    y = curve(0.08, 0.01, 2017, 100) + noise(0.7, len(t))
    result = fit(Model("x' = -(k1 + (k2 - k1)*step(tb))*x", initial={"x": "x0"}), {"t": t, "x": y}, method)
    agree(result, ["k1", "k2", "tb", "x0"], best(curve, y, [0.08, 0.01, 2017, 100]))


@pytest.mark.parametrize("method", ["data2ld", "nls"])
def test_an_optimum_on_a_corner_is_found_and_named(method):
    t = np.arange(11.0)
    y = np.maximum(t - 4, 0) - 0.3 * (t == 4) + noise(0.01, 11)
    result = fit(Model("x' = a*step(s)", initial={"x": "c"}), {"t": t, "x": y}, method)
    slope, level = np.polyfit(np.maximum(t - 4, 0), y, 1)
    assert result.status == "ok"
    assert result.estimate == pytest.approx({"a": slope, "s": 4, "c": level}, abs=1e-6)
    assert any("s puts an event on a sampling time" in text for text in result.warnings)


def test_a_delay_that_an_unchanging_input_hides_suggests_before():
    t = np.linspace(0, 10, 40)
    data = {"t": t, "u": 0 * t + 1, "y": -np.expm1(-np.maximum(t - 0.1, 0)) + noise(0.01, 40)}
    result = fit(Model("y' = -k*y + g*u(t - d)", inputs=["u"], initial={"y": 0}), data)
    assert result.stderr["d"] == np.inf
    assert any("u = { before = 0 }" in text for text in result.warnings)


def test_subjects_with_their_own_volumes_and_lags():
    t, rng = np.r_[0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 9, 12, 24], np.random.default_rng(5)
    truth = np.r_[1.4, 0.12, np.column_stack([rng.uniform(8, 20, 6), [0.1, 0.4, 0.6, 1.2, 1.7, 2.4]]).ravel()]

    def curve(ka, ke, *own):
        volume, lag = np.reshape(own, (-1, 2)).T[:, :, None]
        age = np.maximum(t - lag, 0)
        return (100 / volume * ka / (ka - ke) * (np.exp(-ke * age) - np.exp(-ka * age))).ravel()

    y = curve(*truth) + noise(0.08, 72)
    samples = pd.DataFrame({"ID": np.arange(6).repeat(12), "TIME": np.tile(t, 6), "DV": y})
    data = pd.concat([pd.DataFrame({"ID": range(6), "TIME": 0, "AMT": 100}), samples]).sort_values(
        ["ID", "TIME"]
    )
    own = {"V": {"per": "experiment"}, "lag": {"per": "experiment"}}
    model = Model(
        "g' = -ka*g; A' = ka*g - ke*A",
        outputs={"c": "A/V"},
        parameters=own,
        doses={"into": "g", "lag": "lag"},
    )
    result = fit(model, data)
    agree(result, ["ka", "ke", *(f"{name}[{k}]" for k in range(6) for name in own)], best(curve, y, truth))
    assert not any("initial values" in text for text in result.warnings)


@pytest.mark.parametrize("method", ["pc", "sft", Data2LD(rho=0.9)])
def test_the_smoothing_methods_refuse_by_name(method):
    t = np.arange(9.0)
    with pytest.raises(InputError, match="a delay"):
        fit(Model("y' = -k*y + u(t - d)", inputs=["u"]), {"t": t, "u": t % 2, "y": t}, method)


@pytest.mark.parametrize(
    ("equation", "said"),
    [
        ("y' = -y(t - d) + u", "only an input can be delayed"),
        ("y' = u(2*t)", "can only be delayed"),
        ("y' = u'*y", "derivative of an input"),
    ],
)
def test_what_cannot_be_delayed_or_derived_is_refused(equation, said):
    with pytest.raises(InputError, match=said):
        Model(equation, inputs=["u"])
