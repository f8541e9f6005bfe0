"""Using a model that has delays, derivatives of inputs, doses, or parameters of each experiment's own."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from data2ld.engine import InputError, Model, fit, simulate

TIMES = np.linspace(0, 20, 81)
DOSED = {"doses": {"into": "x", "scale": "1/V"}}


def started(equations, values, **tables):
    parameters = {name: {"start": x} for name, x in values.items()}
    for name, table in tables.pop("parameters", {}).items():
        parameters[name] |= table
    return Model(equations, parameters=parameters, **tables)


def fitted(equations, values, u, **tables):
    model = started(equations, values, **tables)
    x = simulate(model, {}, TIMES, inputs={"u": u})["curve"].sel(state="x").values
    return fit(model, {"t": TIMES, "u": u, "x": x + 0.01 * np.random.default_rng(0).normal(size=81)}, "nls")


def boluses(t, times, amount, k, V):
    """A sample at the time of a dose comes before it."""
    return sum(amount / V * np.exp(-k * (t - s)) * (t > s) for s in times)


@pytest.fixture(scope="module")
def subjects():
    t, rng, rows = np.array([1.0, 3, 6, 12, 13, 18, 24, 30]), np.random.default_rng(1), []
    for label, volume in ("a", 10), ("b", 20):
        rows.append({"ID": label, "TIME": 0, "AMT": 100, "II": 12, "ADDL": 2})
        values = boluses(t, [0, 12, 24], 100, 0.2, volume) + 0.02 * rng.normal(size=8)
        rows += [{"ID": label, "TIME": time, "DV": x} for time, x in zip(t, values, strict=True)]
    derived = {"AUC": "auc(x, 0, inf)", "CL": "k*V", "half": "log(2)/k", "top": "peak(x)"}
    own = {"V": {"per": "experiment"}}
    model = started("x' = -k*x", {"k": 0.3, "V": 12}, parameters=own, derived=derived, **DOSED)
    return fit(model, pd.DataFrame(rows), "nls")


@pytest.mark.parametrize("forcing", ["b0*u + b1*u'", "b0*u + b1*u' + 0.3*u''"])
def test_a_transfer_function_with_zeros_has_its_state_space(forcing):
    u, values = 1 + np.sin(TIMES), {"a1": 1.2, "a0": 2, "b0": 3, "b1": 0.7}
    result = fitted(f"x'' + a1*x' + a0*x = {forcing}", values, u, inputs=["u"], initial={"x": 0.5, "x'": -1})
    system, found = result.state_space(), result.estimate
    top, bottom = signal.ss2tf(system.A, system.B, system.C, system.D)
    np.testing.assert_allclose(top[0], [0.3 * ("u''" in forcing), found["b1"], found["b0"]], atol=1e-10)
    np.testing.assert_allclose(bottom, [1, found["a1"], found["a0"]])
    y = signal.lsim(system, u, TIMES, system.initial)[1]
    np.testing.assert_allclose(y, result.predict(TIMES)["curve"].sel(state="x"), atol=1e-9)


def test_a_delay_is_refused_approximated_or_left_out():
    u = 1 + np.sin(TIMES / 2)
    result = fitted(
        "tau*x' = -x + K*u(t - d)", {"tau": 2, "K": 3, "d": 1.3}, u, inputs=["u"], initial={"x": 3}
    )
    with pytest.raises(InputError, match=r"u has a delay of 1\.\d+, .* pade=4"):
        result.state_space()
    bare, close = result.state_space(pade=0), result.state_space(pade=6)
    assert (bare.input_delays, close.input_delays) == ([result.estimate["d"]], [0])
    assert bare.poles == pytest.approx(result.poles) and len(close.state_names) == 7
    y = signal.lsim(close, u, TIMES, close.initial)[1]
    np.testing.assert_allclose(y, result.predict(TIMES)["curve"].sel(state="x"), atol=2e-3)
    step = result.predict(TIMES, inputs={"u": ([0, 5, 5 + 1e-9], [1, 1, 2])})["curve"].sel(state="x")
    tau, gain, delay = (result.estimate[name] for name in ("tau", "K", "d"))
    closed = gain + (3 - gain) * np.exp(-TIMES / tau) - gain * np.expm1(-(TIMES - 5 - delay).clip(0) / tau)
    np.testing.assert_allclose(step, closed, atol=1e-6)


def test_a_trough_is_fitted_before_its_dose(subjects):
    assert np.square(subjects.residuals()["residual"]).sum() == pytest.approx(subjects.rss)
    assert subjects.validate(subjects.observations)["x"]["rmse"] == pytest.approx(np.sqrt(subjects.rss / 16))


def test_each_subject_has_its_own_derived_quantities_and_profiles(subjects):
    k, volume, found = subjects.estimate["k"], subjects.estimate["V[b]"], subjects.derived
    assert list(found) == ["AUC[a]", "AUC[b]", "CL[a]", "CL[b]", "half", "top[a]", "top[b]"]
    assert found["AUC[b]"]["estimate"] == pytest.approx(300 / k / volume)
    assert found["top[b]"]["estimate"] == pytest.approx(boluses(24 + 1e-9, [0, 12, 24], 100, k, volume))
    ends = subjects.interval(kind="profile")
    assert ends["AUC[b]"] == pytest.approx(300 / np.array(ends["CL[b]"][::-1]), rel=1e-4)
    assert ends["V[a]"] == pytest.approx(subjects.interval()["V[a]"], rel=1e-3)


def test_new_doses_replace_the_old(subjects):
    k, volume, t = subjects.estimate["k"], subjects.estimate["V[b]"], np.array([1.0, 9, 50])
    for doses in (
        [{"time": 0, "amt": 50, "ii": 8, "addl": 5}],
        pd.DataFrame({"TIME": 8 * np.arange(6), "AMT": 50}),
    ):
        found = subjects.predict(t, experiment="b", doses=doses).sel(state="x")
        np.testing.assert_allclose(found["curve"], boluses(t, 8 * np.arange(6), 50, k, volume))
    slopes = (
        np.array(
            [boluses(t, 8 * np.arange(6), 50, *(np.array([k, volume]) + 1e-20j * e)).imag for e in np.eye(2)]
        )
        / 1e-20
    )
    variance = np.diag(slopes.T @ subjects.covariance.loc[["k", "V[b]"], ["k", "V[b]"]].to_numpy() @ slopes)
    np.testing.assert_allclose(found["upper"] - found["curve"], 2.160369 * np.sqrt(variance), rtol=1e-5)
    assert not subjects.predict(t, experiment="a", doses=[])["curve"].any()
    with pytest.raises(InputError, match="before the initial time"):
        subjects.predict(t, experiment="a", doses={"time": -1, "amt": 1})
    system = subjects.state_space(experiment="b")
    assert (system.input_names, system.B.item()) == (["dose into x"], pytest.approx(1 / volume))


def test_a_new_subject_has_no_volume_to_keep(subjects):
    with pytest.raises(InputError, match=r"no V\[c\] to keep"):
        subjects.validate(
            pd.DataFrame({"ID": "c", "TIME": [0, 1, 2], "AMT": [100, 0, 0], "DV": [None, 5, 4]})
        )


def test_the_plot_has_the_doses_and_the_corners_that_they_make(subjects):
    panel = subjects.plot().axes[0]
    _, curve, doses = panel.lines
    assert doses.get_xdata().tolist() == [0, 12, 24]
    assert curve.get_ydata().max() == pytest.approx(subjects.derived["top[a]"]["estimate"])


def test_measures_move_with_a_lag():
    derived = {"when": "peak_time(x)", "top": "peak(x)", "area": "auc(x, 0, 10)"}
    model = Model("x' = -k*x", derived=derived, doses=DOSED["doses"] | {"lag": "lag"})
    found = simulate(model, {"k": 0.5, "V": 2, "lag": 0.7}, [9], doses={"time": 1, "amt": 6, "rate": 3})
    top = 3 * -np.expm1(-1)
    assert found["derived"].values == pytest.approx([3.7, top, 6 - 2 * top * np.exp(-3.15)], rel=1e-7)
    assert found["curve"].item() == pytest.approx(top * np.exp(-2.65))
    derived = {"h": "time_to(x, 0.5)", "same": "s + log(2)/k"}
    model = started("x' = -k*x + 2*impulse(s)", {"k": 0.3, "s": 4.1}, initial={"x": 0}, derived=derived)
    x = boluses(TIMES, [4.1], 2, 0.3, 1) + 0.01 * np.random.default_rng(2).normal(size=81)
    result = fit(model, {"t": TIMES, "x": x}, "nls")
    assert result.derived["h"] == pytest.approx(result.derived["same"], rel=1e-4)
