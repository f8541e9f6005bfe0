"""The exact solution against closed forms, SciPy and finite differences."""

import numpy as np
import pytest

from data2ld.engine import Model
from data2ld.engine.propagate.propagator import Request, propagator

TIMES = np.linspace(0, 10, 21)


@pytest.fixture
def solver(sample_of):
    def make(model, name, times=TIMES, **columns):
        design = sample_of(model, {"t": TIMES, name: np.cos(TIMES), **columns}).design
        return propagator(design, [Request(0, design.forms[name], np.asarray(times, float))])

    return make


def test_equal_rates(solver):
    model = Model("a' = -p*a; b' = p*a - q*b; c' = q*b - r*c", initial={"a": 1, "b": 0, "c": 0})
    found = solver(model, "c").values(np.full((1, 3), 0.7))[0]
    np.testing.assert_allclose(found, (0.7 * TIMES) ** 2 / 2 * np.exp(-0.7 * TIMES), atol=1e-14)


def test_a_pulse_between_two_samples(solver):
    found = solver(Model("x' = -k*x + a*pulse(2.1, 2.101)", initial={"x": 0}), "x").values(
        np.array([[0.3, 500]])
    )[0]
    exact = (TIMES > 2.1) * 500 / 0.3 * np.expm1(0.3 * (2.101 - 2.1)) * np.exp(-0.3 * (TIMES - 2.1))
    np.testing.assert_allclose(found, exact, atol=1e-13)


@pytest.mark.parametrize("rate", [0.0, 1e-9, 3.0, 400.0])
def test_oscillations_of_any_speed(solver, rate):
    found = solver(Model("x'' = -w^2*x"), "x").values(np.array([[rate, 1, 2]]))[0]
    np.testing.assert_allclose(
        found, np.cos(rate * TIMES) + 2 * TIMES * np.sinc(rate * TIMES / np.pi), atol=1e-10
    )


def test_a_sample_at_an_impulse_sees_its_effect_forwards_and_backwards(solver):
    model = Model("x' = -k*x + d*impulse(2) + impulse(5) + impulse(10)", initial={"t": 5, "x": 3})
    times = np.array([10, -1, 1.9, 2, 4.9, 5, 9.9])
    steps = 3 + (times >= 5) + np.exp(0.5) * (times >= 10) - 2 * np.exp(-0.3) * (times < 2)
    found = solver(model, "x", times).values(np.array([[0.1, 2]]))[0]
    np.testing.assert_allclose(found, steps * np.exp(-0.1 * (times - 5)), rtol=1e-13)


@pytest.mark.parametrize(
    ("equation", "value"), [("x' = -k*(1 + t)*x", 1e12), ("x' = cos(k*t^2)*x", 1e9), ("x' = -x/(t - k)", 3.3)]
)
def test_where_the_tolerance_cannot_be_reached_there_is_no_number(solver, equation, value):
    assert np.isnan(solver(Model(equation), "x").values(np.array([[value, 1]]))).all()


def test_a_model_with_everything_agrees_with_scipy_and_with_its_differences(solver, integrate):
    model = Model(
        [
            "x'' = -k*(1 + 0.3*sin(t))*x - exp(-d*t)*x' + g*u + y",
            "y' = -k*d*y + sqrt(g)*v*cos(d*t) + g*impulse(4)",
        ],
        inputs={"u": "linear", "v": "previous"},
        initial={"y": "2*k"},
        outputs={"z": "x'/k + log(g)*y + d*t"},
    )
    u, v = np.random.default_rng(0).standard_normal((2, len(TIMES)))
    k, d, g = 2.0, 0.2, 1.5

    def rates(t, s):
        held = v[np.searchsorted(TIMES, t, "right") - 1]
        force = -k * (1 + 0.3 * np.sin(t)) * s[0] - np.exp(-d * t) * s[1] + g * np.interp(t, TIMES, u) + s[2]
        return [s[1], force, -k * d * s[2] + np.sqrt(g) * held * np.cos(d * t)]

    _, slope, y = integrate(rates, [0.5, -1, 2 * k], TIMES, TIMES[1:-1], {4.0: np.array([0, 0, g])})
    exact, unknowns = solver(model, "z", u=u, v=v), np.array([k, d, g, 0.5, -1])
    assert model.parameters == ("k", "d", "g")
    values, jacobian = exact.linearise(unknowns)
    np.testing.assert_allclose(values, slope / k + np.log(g) * y + d * TIMES, atol=1e-10)
    differences = (
        exact.values(unknowns + 1e-5 * np.eye(5)) - exact.values(unknowns - 1e-5 * np.eye(5))
    ) / 2e-5
    np.testing.assert_allclose(jacobian, differences.T, atol=1e-6)
