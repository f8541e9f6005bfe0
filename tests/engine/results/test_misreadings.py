"""What the fit itself shows of a misread table, or of a model that is not what its author meant."""

import io
import re

import numpy as np
import pytest

from data2ld.engine import Model, fit

DECAY = Model("x' = -k*x")
ORAL = ["gut' = -ka*gut", "x' = ka*gut - k*x"]


def noisy(values, sd):
    return (values + sd * np.random.default_rng(1).standard_normal(len(values))).round(3)


def warnings(model, t, x, **options):
    return " ".join(fit(model, {"t": t, "x": x}, **options).warnings)


@pytest.mark.parametrize("count", [6, 15, 150])
@pytest.mark.parametrize(
    ("place", "value"), [(0, 0.0), (0, 8888), (1, 1.0), (3, -77), (-2, 4321), (-1, 4321)]
)
def test_an_outlier_is_named_wherever_it_stands(count, place, value):
    t = np.linspace(0, 10, count)
    x = noisy(900 * np.exp(-0.2 * t), 2)
    assert warnings(DECAY, t, x) == ""
    x[place] = value
    assert f"outlier was fitted: row {place % count + 1} has x = {value:g} at {t[place]:g}," in warnings(
        DECAY, t, x
    )


def test_a_total_is_named_with_its_label_and_the_others_prediction():
    x = noisy(80 * np.exp(-0.3 * np.arange(8)), 0.2)
    rows = "".join(f"{t},{y},\n" for t, y in enumerate(x)) + f"28,{x.sum():.1f},Suma\n"
    (warning,) = fit(DECAY, io.StringIO("t,x,note\n" + rows)).warnings
    found = re.search(
        rf"row 10 \(Suma\) has x = {round(x.sum(), 1):g} at 28, where the other samples give (\S+)\.", warning
    )
    assert float(found[1]) == pytest.approx(80 * np.exp(-0.3 * 28), rel=0.1)


def test_several_outliers_do_not_hide_each_other():
    t = np.arange(16.0)
    x = noisy(80 * np.exp(-0.2 * t), 0.5)
    x[[4, 5, 11]] = 888, 888, 2500
    assert re.findall(r"row (\d+) has", warnings(DECAY, t, x)) == ["5", "6", "12"]


def test_a_steep_start_is_no_outlier():
    t = np.array([0, 2, 4, 6, 8, 10, 12, 14.0])
    assert warnings(DECAY, t, noisy(1000 * np.exp(-t), 1)) == ""


def test_a_sample_before_the_initial_time():
    t = np.array([-0.25, 0.5, 1, 2, 3, 5, 8, 12])
    x = noisy(10 * (np.exp(-0.2 * t.clip(0)) - np.exp(-t.clip(0))), 0.05)
    imposed = Model(ORAL, initial={"t": 0, "gut": "dose", "x": 0})
    assert "sample at -0.25, before the initial time 0" in warnings(imposed, t, x)
    at_rest = Model([ORAL[0] + " + dose*impulse(0)", ORAL[1]], initial={"t": 0, "gut": 0, "x": 0})
    assert "initial time" not in warnings(at_rest, t, x)


def test_initial_values_imposed_after_the_start():
    t = np.array([0.5, 1, 2, 3, 5, 8, 12])
    x = noisy(10 * (np.exp(-0.2 * t) - np.exp(-t)), 0.05)
    assert f"x = 0 was put at the first time, 0.5, where x was measured as {x[0]:.4g}" in warnings(
        Model(ORAL, initial={"x": 0}), t, x
    )
    assert "first time, 0.5, not at 0" in warnings(Model(ORAL, initial={"gut": 8}), t, x)
    assert "[initial]" not in warnings(Model(ORAL, initial={"x": 0, "t": 0}), t, x)
    assert "[initial]" not in warnings(Model(ORAL, initial={"x": x[0]}), t, x)


@pytest.mark.parametrize("method", ["data2ld", "nls"])
def test_samples_drawn_before_a_dose(method):
    t = np.array([1, 2, 4, 6, 8, 9, 11, 14, 16, 17, 19, 24.0])
    model = Model("x' = -k*x + a*(impulse(0) + impulse(8) + impulse(16))", initial={"t": 0, "x": 0})
    lags = t[:, None] - [0, 8, 16]
    troughs, peaks = ((5 * np.exp(-0.15 * lags) * given).sum(axis=1) for given in (lags > 0, lags >= 0))
    assert "x at 8 and 16 seem to have been drawn before" in warnings(
        model, t, noisy(troughs, 0.1), method=method
    )
    assert warnings(model, t, noisy(peaks, 0.1), method=method) == ""


def test_a_lag_that_the_model_lacks_is_no_outlier():
    t = np.array([0, 0.25, 0.5, 1, 2, 3, 5, 7, 9, 12, 24])
    x = noisy(9 * (np.exp(-0.1 * t) - np.exp(-4 * t)), 0.05)
    x[1] = 1.5
    assert "outlier" not in warnings(Model(ORAL, initial={"t": 0, "x": 0}), t, x)


def test_troughs_among_event_rows():
    t = np.array([1, 2, 4, 6, 8, 9, 11, 14, 16, 17, 19, 24.0])
    lags = t[:, None] - [0, 8, 16]
    x = noisy((5 * np.exp(-0.15 * lags) * (lags > 0)).sum(axis=1), 0.1)
    model = Model("A' = -k*A", outputs={"x": "A/V"}, doses={"into": "A"})

    def said(values, doses_first):
        rows = [(time, 0, y) for time, y in zip(t, values, strict=True)] + [
            (time, 10, 0) for time in (0, 8, 16)
        ]
        table = dict(
            zip(("TIME", "AMT", "DV"), zip(*(rows[::-1] if doses_first else rows), strict=True), strict=True)
        )
        return " ".join(fit(model, table).warnings)

    assert said(x, False) == ""
    assert "x at 8 and 16 seem to have been drawn before" in said(x, True)
    x[4] = 60
    assert re.search(r"row 5 has x = 60 at 8, where the other samples give 1\.[45]", said(x, False))
