"""Profile and bootstrap intervals, against SciPy and against what is exact."""

import json
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

from data2ld.engine import NLS, Data2LD, InputError, Model, fit

TIMES = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16])
ORAL = {
    "equations": "gut' = -ka*gut; conc' = ka*gut/V - ke*conc",
    "initial": {"t": 0, "gut": 4, "conc": 0},
    "parameters": {"ka": {"start": 1.5}, "ke": {"start": 0.1}, "V": {"start": 0.5}},
}
DERIVED = {"half": "log(2)/ke", "AUC": "auc(conc, 0, inf)"}


def oral(ka, ke, V):
    return 4 * ka / V / (ka - ke) * (np.exp(-ke * TIMES) - np.exp(-ka * TIMES))


def noisy(mean, sd, seed=0):
    return mean + sd * np.random.default_rng(seed).standard_normal(len(mean))


@pytest.fixture(scope="module")
def result():
    data = {"t": TIMES, "conc": noisy(oral(1.5, 0.1, 0.5), 0.7)}
    return fit(Model(**ORAL, derived=DERIVED), data, "nls", intervals="profile")


def test_at_each_limit_the_least_rss_is_the_cut_of_bates_and_watts(result):
    y, best = result.observations.experiments[0].series["conc"].values, result.estimate
    curves = {
        "ka": (lambda c, p: oral(c, *p), ["ke", "V"]),
        "ke": (lambda c, p: oral(p[0], c, p[1]), ["ka", "V"]),
        "V": (lambda c, p: oral(*p, c), ["ka", "ke"]),
        "AUC": (lambda c, p: oral(*p, 4 / p[1] / c), ["ka", "ke"]),
    }
    for level in 0.95, 0.6:
        for name, (curve, others) in curves.items():
            lower, upper = result.interval(level)[name]
            for end in lower, upper:
                least = optimize.least_squares(
                    lambda p, c=end, f=curve: f(c, p) - y, [best[x] for x in others]
                )
                t = np.sqrt((2 * least.cost - result.rss) / (result.rss / 9))
                assert t == pytest.approx(stats.t.ppf((1 + level) / 2, 9), abs=2e-3)
            assert lower < upper
    ends = result.interval()
    assert ends["half"] == pytest.approx(np.log(2) / np.array(ends["ke"][::-1]), rel=1e-3)


def test_the_kind_that_was_asked_for_is_the_one_reported(result):
    printed = json.loads(json.dumps(pickle.loads(pickle.dumps(result)).to_dict(), allow_nan=False))
    assert printed["intervals"] == "profile" and "profile" in str(result)
    assert (printed["parameters"]["ka"]["lower"], printed["parameters"]["ka"]["upper"]) == result.interval()[
        "ka"
    ]
    assert printed["derived"]["AUC"]["upper"] == result.interval(kind="profile")["AUC"][1]
    assert sum(result.interval(kind="wald")["ka"]) / 2 == pytest.approx(result.estimate["ka"])


def test_the_plot_has_each_profile_and_its_limits(result):
    figure, table = result.plot("profile"), result.profiles()
    assert [panel.get_xlabel() for panel in figure.axes] == ["ka", "V", "ke", "half", "AUC"]
    curve, lower, upper, _ = figure.axes[0].lines
    np.testing.assert_array_equal(curve.get_ydata(), table.query("name == 'ka'")["t"].abs())
    assert (lower.get_xdata()[0], upper.get_xdata()[0]) == result.interval()["ka"]
    assert np.interp(upper.get_xdata()[0], *curve.get_data()) == pytest.approx(
        stats.t.ppf(0.975, 9), abs=0.01
    )


def test_for_linear_series_of_unequal_noise_all_three_kinds_agree():
    short, long = np.arange(7.0), np.linspace(0, 6, 60)
    data = {"x": (short, noisy(1 + 2 * short, 1)), "y": (long, noisy(3 - long, 0.01, 1))}
    line = fit(Model("x' = a; y' = b", derived={"end": "at(x, 10)"}), data, "nls")
    for name, (lower, upper) in line.interval().items():
        if name != "end":  # whose degrees of freedom are on the safe side
            assert line.interval(kind="profile")[name] == pytest.approx(
                (lower, upper), abs=1e-3 * (upper - lower)
            )
        assert line.interval(kind="bootstrap")[name] == pytest.approx(
            (lower, upper), abs=0.07 * (upper - lower)
        )


def test_the_bootstrap_is_lopsided_as_the_profile_is_and_follows_its_seed(result):
    (lower, upper), half = result.interval(kind="bootstrap")["half"], result.derived["half"]["estimate"]
    assert upper - half > 1.1 * (half - lower)
    assert (lower, upper) == pytest.approx(result.interval()["half"], rel=0.08)
    again = [fit(Model(**ORAL), result.observations, "nls", intervals="bootstrap", seed=s) for s in (0, 1)]
    assert again[0].interval()["ka"] == result.interval(kind="bootstrap")["ka"] != again[1].interval()["ka"]


def test_a_limit_that_the_data_do_not_give_is_absent():
    late = TIMES[2:]
    y = noisy(oral(9, 0.1, 0.5)[2:], 0.1, 3)
    found = fit(Model(**ORAL), {"t": late, "conc": y}, "nls", intervals="profile")
    lower, upper = found.interval()["ka"]
    assert upper == np.inf and found.to_dict()["parameters"]["ka"]["upper"] is None
    assert "The data give no upper limit for ka." in found.warnings
    least = optimize.least_squares(lambda p: oral(lower, *p)[2:] - y, [0.1, 0.5])
    assert np.sqrt((2 * least.cost / found.rss - 1) * (10 - found.df)) == pytest.approx(
        stats.t.ppf(0.975, 10 - found.df), abs=0.01
    )
    found.plot("profile")
    assert found.interval(kind="bootstrap")["ka"][1] == np.inf


def test_a_profile_stops_at_a_bound_and_says_so():
    t = np.arange(10.0)
    model = Model("x' = -k*x", parameters={"k": {"min": 0}}, derived={"half": "log(2)/k"})
    found = fit(model, {"t": t, "x": noisy(np.exp(-0.01 * t), 0.1)}, "nls", intervals="profile")
    assert found.estimate["k"] > 0
    assert found.interval()["k"][0] == 0 and found.interval()["half"][1] == np.inf
    assert any("limit of k is set by a bound" in warning for warning in found.warnings)


def test_undetermined_parameters_have_no_limits_but_their_product_has():
    t = np.linspace(0, 8, 15)
    data = {"t": t, "x": noisy(np.exp(-0.5 * t), 0.05)}
    both = fit(Model("x' = -(a + b)*x", derived={"k": "a + b"}), data, "nls", intervals="profile").interval()
    assert both["a"] == both["b"] == (-np.inf, np.inf)
    assert both["k"] == pytest.approx(
        fit(Model("x' = -k*x"), data, "nls").interval(kind="profile")["k"], rel=1e-3
    )


@pytest.mark.parametrize(
    ("method", "kind", "message"),
    [
        (NLS(stderr="sandwich"), "profile", "stderr=sandwich"),
        (Data2LD(rho=0.05), "bootstrap", "standard errors from it"),
        ("nls", "profil", "Did you mean 'profile'"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(method, kind, message):
    t = np.linspace(0, 8, 30)
    with pytest.raises(InputError, match=message):
        fit(Model("x' = -k*x"), {"t": t, "x": noisy(1 / (1 + t) ** 2, 0.005)}, method, intervals=kind)


def test_profiles_cover_with_twelve_points():
    truth, model, mean = {"ka": 1.5, "ke": 0.1, "V": 0.5}, Model(**ORAL), oral(1.5, 0.1, 0.5)
    held = [
        lower <= truth[name] <= upper
        for seed in range(80)
        for name, (lower, upper) in fit(model, {"t": TIMES, "conc": noisy(mean, 0.7, seed)}, "nls")
        .interval(kind="profile")
        .items()
    ]
    assert 0.91 <= np.mean(held) <= 0.985


def test_on_the_log_scale_the_profile_is_that_of_least_squares_on_the_logs():
    y = oral(1.5, 0.1, 0.5) * np.exp(noisy(0 * TIMES, 0.15))
    found = fit(Model(**ORAL, noise="log"), {"t": TIMES, "conc": y}, "nls", intervals="profile")
    least = np.square(np.log(oral(*(found.estimate[x] for x in ("ka", "ke", "V"))) / y)).sum()
    for end in found.interval()["ka"]:
        held = optimize.least_squares(lambda p, ka=end: np.log(oral(ka, *p) / y), [0.1, 0.5])
        assert np.sqrt(9 * (2 * held.cost / least - 1)) == pytest.approx(stats.t.ppf(0.975, 9), abs=0.01)
