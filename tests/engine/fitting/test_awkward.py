"""Awkward data and models give a result or an InputError, and `ok` only with numbers to show for it."""

import json

import numpy as np
import pytest

from data2ld.engine import PC, SA, SFT, Data2LD, InputError, Model, fit

T = np.linspace(0, 5, 16)
DATA = {
    "zeros": (T, 0 * T),
    "constant": (T, 0 * T + 3),
    "noise": (T, np.random.default_rng(0).standard_normal(16)),
    "two points": ([0, 1], [1, 2]),
    "two times": (T > 2, np.exp(-T)),
    "one time": (0 * T, T),
    "explosive": (T, np.exp(12 * T)),
    "tiny": (T * 1e-30, 1e-60 * np.exp(-T)),
    "an outlier in time": ([*T[:-1], 1e7], np.exp(-T)),
}
MODELS = [
    Model("x' = -k*x"),
    Model("x'''' = -k*x + a*impulse(5)"),
    Model("x' = -k/t*x"),
    pytest.param(Model("x' = y - sqrt(a)*x; y' = -b*y + c*step(2)"), marks=pytest.mark.slow),
    pytest.param(
        Model("x' = -k(t)*x", parameters={"k": {"steps": 12, "min": 0}}, initial={"t": 2.5, "x": "x0"}),
        marks=pytest.mark.slow,
    ),
]
# What no method may refuse, with the k that the methods which solve the equation must find.
SOLVABLE = {
    (MODELS[0], name): k
    for name, k in {"constant": 0, "explosive": -12, "tiny": 1e30, "two points": None, "noise": None}.items()
}
METHODS = [
    Data2LD(),
    Data2LD(rho=0.9, stderr="sandwich"),
    "nls",
    PC(),
    SA(iterations=200),
    SFT(iterations=200),
]


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("model", MODELS)
def test_no_other_exception_and_no_ok_without_numbers(model, name):
    times, values = (np.array(x, float) for x in DATA[name])
    for method in METHODS:
        try:
            result = fit(model, {"t": times, "x": values}, method)
        except InputError:
            assert (model, name) not in SOLVABLE
            continue
        assert json.dumps(result.to_dict(), allow_nan=False) and str(result)
        assert bool(result.message) == (result.status != "ok")
        if (k := SOLVABLE.get((model, name))) is not None and method in (Data2LD(), "nls"):
            assert result.status == "ok" or (name, method) == ("explosive", "nls")
            assert result.status != "ok" or result.estimate["k"] == pytest.approx(k, rel=1e-3, abs=1e-6)
        if result.status == "ok":
            assert np.isfinite([*result.estimate.values(), result.rss]).all()
            assert not np.isnan(list(result.stderr.values())).any()
            assert np.isfinite(result.predict(times)["curve"]).all()
