"""Derived quantities, against closed forms and against fits that have them as parameters."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from data2ld.engine import InputError, Model, fit, simulate
from data2ld.engine.data import read_data
from data2ld.engine.fitting.batch import fit_batch
from data2ld.engine.methods import NLS
from data2ld.engine.problem.design import Design

ORAL = "gut' = -ka*gut; conc' = ka*gut/V - ke*conc"
DOSED = {"t": 0, "gut": 4, "conc": 0}
STARTS = {"ka": {"start": 1.5}, "ke": {"start": 0.1}, "V": {"start": 0.5}}
MEASURES = {
    "AUC": "auc(conc, 0, inf)",
    "early": "auc(conc, 1, 6)",
    "C24": "at(conc, 24)",
    "Cmax": "peak(conc)",
    "Tmax": "peak_time(conc)",
    "DT90": "time_to(conc, 0.1)",
}
TIMES = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16])


def oral(t, ka, ke, V):
    return 4 * ka / V / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


def closed_forms(ka, ke, V):
    when = np.log(ka / ke) / (ka - ke)
    top = oral(when, ka, ke, V)
    early = (
        4 * ka / V / (ka - ke) * sum(s * (np.exp(-k) - np.exp(-6 * k)) / k for s, k in ((1, ke), (-1, ka)))
    )
    fallen = brentq(lambda t: oral(t, ka, ke, V) - 0.1 * top, when, 100 / min(ka, ke), xtol=1e-14)
    return np.array([4 / V / ke, early, oral(24, ka, ke, V), top, when, fallen])


def values(equations, derived, parameters, **tables):
    found = simulate(Model(equations, derived=derived, **tables), parameters, [0, 10])
    return found["derived"].to_series().to_dict()


@pytest.fixture(scope="module")
def data():
    return {"t": TIMES, "conc": oral(TIMES, 1.5, 0.1, 0.5) + 0.2 * np.random.default_rng(1).normal(size=12)}


@pytest.mark.parametrize("seed", range(12))
def test_measures_are_the_closed_forms_at_any_rates(seed):
    ka, ke, V = 10 ** np.random.default_rng(seed).uniform([-2, -3, -6], [5, 0, 6])
    found = values(ORAL, MEASURES, {"ka": ka, "ke": ke, "V": V}, initial=DOSED)
    np.testing.assert_allclose(list(found.values()), closed_forms(ka, ke, V), rtol=2e-6, atol=1e-10 / V)


def test_measures_follow_jumps_and_oscillations():
    measures = {"a": "auc(x, 0, inf)", "p": "peak(x)", "w": "peak_time(x)", "h": "time_to(x, 0.5)"}
    found = values("x' = -k*x + impulse(1) + 2*impulse(30)", measures, {"k": 0.2, "x": 0})
    assert list(found.values()) == pytest.approx([15, 2 + np.exp(-5.8), 30, 30 + np.log(2) / 0.2], rel=1e-7)
    measures = {"p": "peak(x)", "w": "peak_time(x)", "later": "peak_time(x, 0.1, 0.4)", "gain": "at(x, inf)"}
    found = values("x'' + 2*z*40*x' + 1600*x = 1600*3", measures, {"z": 0.05, "x": 0, "x'": 0})
    half = np.pi / 40 / np.sqrt(1 - 0.05**2)
    assert list(found.values()) == pytest.approx([3 + 3 * np.exp(-2 * half), half, 3 * half, 3], rel=1e-7)


def test_what_does_not_exist_is_absent():
    measures = {"a": "auc(x, 0, inf)", "p": "peak(x)", "w": "peak_time(x)", "h": "time_to(x, 0.1)"}
    rising = values("x' = k*(2 - x)", measures, {"k": 0.1, "x": 0})
    np.testing.assert_allclose(list(rising.values()), [np.nan, 2, np.nan, np.nan], rtol=1e-7)
    falling = values("x' = k*(2 - x)", measures, {"k": 0.1, "x": 5})
    np.testing.assert_allclose(list(falling.values()), [np.nan, 5, 0, np.nan], atol=1e-9)
    assert np.isnan(list(values("x' = k*x", measures, {"k": 0.1, "x": 1}).values())).all()
    result = fit(Model("x' = k*x", derived={"a": "auc(x, 0, inf)"}), {"t": [0, 1, 2, 3], "x": [1, 2, 4.1, 8]})
    assert set(result.to_dict()["derived"]["a"].values()) == {None}
    assert any("has no a" in warning for warning in result.warnings)


def test_errors_are_those_of_the_delta_method(data):
    result = fit(Model(ORAL, initial=DOSED, parameters=STARTS, derived=MEASURES), data, "nls")
    theta = np.array([result.estimate[name] for name in ("ka", "ke", "V")])
    slopes = np.array([closed_forms(*theta + h) - closed_forms(*theta - h) for h in 1e-6 * np.eye(3)]) / 2e-6
    covariance = result.covariance.loc[["ka", "ke", "V"], ["ka", "ke", "V"]].to_numpy()
    table = pd.DataFrame(result.derived).T
    np.testing.assert_allclose(table["estimate"], closed_forms(*theta), rtol=1e-7)
    np.testing.assert_allclose(table["stderr"], np.sqrt(np.diag(slopes.T @ covariance @ slopes)), rtol=1e-5)
    np.testing.assert_allclose((table["upper"] - table["estimate"]) / table["stderr"], 2.262157, rtol=1e-6)
    printed = next(line for line in str(result).splitlines() if "Cmax" in line).split()[1:]
    assert list(map(float, printed)) == pytest.approx(table.loc["Cmax"].tolist(), abs=1e-4)


@pytest.mark.parametrize("method", ["nls", "data2ld", "pc", NLS(stderr="sandwich")])
def test_a_measure_has_the_error_of_the_free_initial_value_too(method):
    t = np.linspace(0, 8, 41)
    data = {"t": t, "x": 3 * np.exp(-0.5 * t) + 0.05 * np.random.default_rng(2).normal(size=41)}
    found = fit(Model("x' = -k*x", derived={"A": "auc(x, 0, inf)"}), data, method).derived["A"]
    direct = fit(Model("x' = -k*x", initial={"x": "A*k"}), data, method if isinstance(method, NLS) else "nls")
    assert found["estimate"] == pytest.approx(direct.estimate["A"], abs=0.1 * direct.stderr["A"])
    assert found["stderr"] == pytest.approx(direct.stderr["A"], rel=0.03)


def test_a_combination_of_undetermined_parameters_may_be_determined():
    t = np.linspace(0, 8, 21)
    data = {"t": t, "x": np.exp(-0.5 * t) + 0.02 * np.random.default_rng(3).normal(size=21)}
    result = fit(Model("x' = -a*b*x", derived={"k": "a*b", "r": "a/b", "h": "time_to(x, 0.5)"}), data, "nls")
    plain = fit(Model("x' = -k*x", derived={"h": "log(2)/k"}), data, "nls")
    assert result.derived["k"]["stderr"] == pytest.approx(plain.stderr["k"], rel=1e-4)
    assert result.derived["h"] == pytest.approx(plain.derived["h"], rel=1e-4)
    assert result.derived["r"]["stderr"] == np.inf


def test_what_differs_between_experiments_stands_once_for_each():
    t, rng = np.linspace(0, 6, 13), np.random.default_rng(4)
    runs = [
        {"id": w, "w": w, "t": t, "x": 10 * w * np.exp(-0.2 * w * t) + 0.01 * rng.normal(size=13)}
        for w in (1, 3)
    ]
    derived = {"k": "c*w", "twice": "2*c", "AUC": "auc(x, 0, inf)"}
    model, frame = Model("x' = -k*x", inputs=["w"], derived=derived), pd.concat(map(pd.DataFrame, runs))
    found = {name: row["estimate"] for name, row in fit(model, frame, experiment="id").derived.items()}
    assert found == pytest.approx(
        {"k[1]": 0.2, "k[3]": 0.6, "twice": 0.4, "AUC[1]": 50, "AUC[3]": 50}, rel=0.005
    )
    with pytest.raises(InputError, match="the input w changes with time"):
        fit(model, frame.assign(w=frame["t"]), experiment="id")


def test_a_row_of_a_batch_is_what_it_is_alone(data):
    model = Model(ORAL, initial=DOSED, parameters=STARTS, derived=MEASURES | {"half": "log(2)/ke"})
    design = Design(model, read_data(data, model))
    sets = np.array([oral(TIMES, ka, 0.1, 0.5) for ka in (0.7, 1.5, 5, 1.4)])
    sets += 0.1 * np.random.default_rng(5).normal(size=sets.shape)
    together = fit_batch(design, NLS(), sets, np.zeros(4, np.uint64))
    assert together.estimate.shape == (4, 10) and np.isfinite(together.upper).all()
    for row in range(4):
        alone = fit_batch(design, NLS(), sets[row : row + 1], np.zeros(1, np.uint64))
        for whole, part in zip(together[:4], alone[:4], strict=True):
            np.testing.assert_array_equal(whole[row], part[0])
