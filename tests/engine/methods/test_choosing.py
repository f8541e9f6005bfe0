"""Names, settings, and the protocol for a user's method."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from data2ld.engine import SFT, Data2LD, Estimate, InputError, Model, fit
from data2ld.engine.methods import make_method

T = np.linspace(5, 9, 30)
DATA = {"t": T, "x": np.exp(-0.5 * T) + 1e-3 * np.random.default_rng(0).standard_normal(30)}
MODEL = Model("x' = -k*x")


@dataclass
class Says:
    answer: object

    def fit(self, problem, rng):
        return self.answer(problem, rng) if callable(self.answer) else self.answer


def test_settings_may_be_text_in_any_letter_case():
    assert make_method("Data2LD", {"rho": "0.99", "stderr": "Sandwich"}) == Data2LD(
        rho=0.99, stderr="sandwich"
    )
    assert make_method("SFT", {"lambdas": "10, 100", "iterations": "1000"}) == SFT(
        lambdas=[10, 100], iterations=1000
    )


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("data2dl", {}, "Did you mean 'data2ld'"),
        ("data2ld", {"rho": 1}, "between 0 and 1"),
        ("data2ld", {"roh": 0.5}, "Did you mean 'rho'"),
        ("sft", {"lambdas": [1, -1]}, "greater than 0"),
        ("no_such_module:Name", {}, "no module no_such_module"),
        ("json:loader", {}, "Did you mean 'load"),
        ("json:JSONDecoder", {}, "is no method"),
        ("a b:c", {}, "not of the form"),
    ],
)
def test_a_wrong_name_or_setting_is_explained(name, settings, message):
    with pytest.raises(InputError, match=message):
        make_method(name, settings)


@pytest.mark.parametrize("options", [{"level": 95}, {"seed": -1}, {"method": Data2LD}, {"method": 3}])
def test_a_wrong_argument_is_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        fit(MODEL, DATA, **options)


def test_an_estimate_gets_intervals_and_the_curve_of_the_exact_solution():
    result, shape = fit(MODEL, DATA, Says(Estimate({"k": 0.5}, {"k": 0.1}))), np.exp(-0.5 * T)
    assert (result.method, result.status) == ("Says", "ok")
    assert result.interval(0.9)["k"] == pytest.approx(stats.t.interval(0.9, 28, 0.5, 0.1))
    np.testing.assert_allclose(result.predict(T)["curve"][0], shape * (shape @ DATA["x"]) / (shape @ shape))
    assert fit(MODEL, DATA, Says(Estimate({"k": 0.5}, intervals={"k": (0, 2)}))).interval() == {"k": (0, 2)}


def test_a_problem_gives_residuals_and_derivatives():
    def answer(problem, rng):
        np.testing.assert_array_equal(problem.experiments[0].series["x"].times, T)
        np.testing.assert_allclose(problem.derivatives({"k": 2}, T, {"x": T})["x"], -2 * T)
        grid = np.linspace(0.4, 0.6, 201)
        return Estimate({"k": min(grid, key=lambda k: np.sum(problem.residuals({"k": k}) ** 2))})

    assert fit(MODEL, DATA, Says(answer)).estimate == pytest.approx(fit(MODEL, DATA).estimate, abs=1e-3)


@pytest.mark.parametrize(
    ("answer", "status", "message"),
    [
        (lambda problem, rng: 1 / 0, "failed", "ZeroDivisionError"),
        ({"k": 1}, "failed", "must return an Estimate"),
        (Estimate({"K": 1}), "failed", "Did you mean 'k'"),
        (Estimate({"k": np.nan}), "failed", "not finite"),
        (Estimate({"k": 1}, {"k": -1}), "failed", "negative"),
        (Estimate({"k": 1}, converged=False, message="tired"), "not_converged", "tired"),
    ],
)
def test_a_fault_of_the_method_is_its_status(answer, status, message):
    result = fit(MODEL, DATA, Says(answer))
    assert result.status == status
    assert message in result.message
    assert message in " ".join(str(result).split())
