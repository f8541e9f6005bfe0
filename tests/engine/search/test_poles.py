"""The roles of parameters, and placing poles, however a model is written."""

import numpy as np
import pytest

from data2ld.engine import Model
from data2ld.engine.propagate.propagator import at_observations
from data2ld.engine.search.poles import Spectrum, modes
from data2ld.engine.search.roles import roles
from data2ld.engine.search.sampling import peaks

T = np.linspace(0, 4, 30)
DATA = {"t": T, "x": np.exp(-T)}


@pytest.mark.parametrize(
    ("equations", "poles"),
    [
        ("x'''' = -a*x''' - b*x'' - c*x' - d*x", [-0.01 + 2j, -0.01 - 2j, -3, -40]),
        ("x'' + 2*zeta*w*x' + w^2*x = 0", [-0.1 + 30j, -0.1 - 30j]),
        ("V*x' = -CL*x - Q*(x - y) - R*(x - z); U*y' = Q*(x - y); W*z' = R*(x - z)", [-0.1, -3, -500]),
        ("x' = y - exp(a)*x; y' = -y/tau", [-2, -1e4]),
    ],
)
def test_any_form_can_be_given_poles(sample_of, equations, poles):
    sample = sample_of(Model(equations), DATA)
    model = modes(sample.design)
    theta, _ = model.place(sample.start, sample.scale, Spectrum(np.array([poles], complex), np.empty((1, 0))))
    np.testing.assert_allclose(np.poly(model.matrices(theta)[0]), np.poly(poles).real, rtol=0.02)


def test_a_period_is_placed_as_a_frequency(sample_of):
    sample = sample_of(Model("x' = -(k + a*sin(2*pi*t/period + 1))*x"), DATA)
    wanted = Spectrum(np.array([[-3 + 0j]]), np.array([[20.0]]))
    theta, _ = modes(sample.design).place(sample.start, sample.scale, wanted)
    found = dict(zip(sample.design.parameters, theta[0], strict=True))
    assert (found["k"], found["period"]) == pytest.approx((3, np.pi / 10), rel=0.002)


@pytest.mark.parametrize(
    ("model", "linear"),
    [
        (Model("x'' = -k*(x - level) - c*x' + a*sin(w*t)"), {"level", "a"}),
        (Model("z'' = -k*z - c*z' + step(1)", outputs={"x": "b*z + d*z' + e"}), {"b", "d", "e"}),
        (Model("g' = -k*g; x' = f*k*g/V - m*x", initial={"g": 5, "x": 0}), {"f"}),
        (Model("x' = a*y; y' = b*x + c*step(when)"), {"c"}),
    ],
)
def test_the_solution_is_linear_in_what_is_called_linear(sample_of, model, linear):
    design, rng = sample_of(model, DATA).design, np.random.default_rng(0)
    assert set(np.array(design.parameters)[roles(design).linear[design.unknowns.theta]]) == linear
    for mask in (roles(design).linear, roles(design).starting):
        point, move = rng.uniform(0.5, 2, (2, design.unknowns.size))
        low, middle, high = at_observations(design).values(point + np.outer([-1, 0, 1], move * mask))
        np.testing.assert_allclose(low + high, 2 * middle, atol=1e-9 * np.abs(middle).max())


def test_the_periodogram_finds_frequencies_at_uneven_times(sample_of):
    times = np.sort(np.random.default_rng(0).uniform(0, 10, 80))
    sample = sample_of(Model("x' = -k*x"), {"t": times, "x": np.sin(31 * times) + 0.7 * np.cos(4 * times)})
    np.testing.assert_allclose(
        peaks(sample.design, sample.values, 2), [[31, 4]], atol=np.pi / 10
    )  # half a peak's width
