"""The automatic basis refines itself, and a user's is checked."""

import numpy as np
import pytest

from data2ld.engine import Data2LD, InputError, Model, fit
from data2ld.engine.smoothing.family import Family

EQUATION = "x'' = -beta0*x - beta1*x' + alpha*pulse(14, 15)"
BREAKS = [0, 14, 14, 14, 15, 15, *np.linspace(15, 60, 12)]


@pytest.fixture(scope="module")
def impact(integrate):
    times = np.linspace(0, 60, 101)
    x = integrate(
        lambda t, x: [x[1], -0.05 * x[0] - 0.15 * x[1] + 0.39 * (14 <= t < 15)], [0, 0], times, [14, 15]
    )
    return {"t": times, "x": x[0] + 0.003 * np.random.default_rng(0).standard_normal(101)}


def test_collocation_converges_at_its_order(sample_of):
    times = np.linspace(0, 30, 33)
    family = Family(
        sample_of(Model("x' = y; y' = -k*x", initial={"x": 0, "y": 1}), {"t": times, "x": np.sin(times)})
    )
    jobs = family.jobs(np.zeros(3, np.int64), np.ones((3, 1)))
    jobs.halvings[:], jobs.gamma[:] = [1, 2, 3], 25.0
    family.minimise(jobs, 0.0, 1)
    assert (np.log2(jobs.rss[:-1] / jobs.rss[1:]) / 2 > 4.5).all()


def test_the_basis_of_the_paper_agrees_with_the_exact_solution(impact):
    result = fit(Model(EQUATION, basis={"order": 5, "breaks": BREAKS}), impact)
    exact = fit(Model(EQUATION), impact, "nls")
    assert result.status == "ok"
    for name, value in exact.estimate.items():
        assert result.estimate[name] == pytest.approx(value, abs=0.7 * exact.stderr[name])


@pytest.mark.parametrize("method", ["data2ld", Data2LD(rho=1 - 1e-7)])
@pytest.mark.parametrize("basis", [{"order": 6, "breaks": BREAKS}, {"order": 4, "breaks": [0, 20, 40, 60]}])
def test_a_basis_that_cannot_follow_the_equation_is_never_ok(impact, basis, method):
    result = fit(Model(EQUATION, basis=basis), impact, method)
    assert result.status == "not_converged"
    assert "locked" in result.message


def test_the_path_rises_to_the_estimate(impact):
    result = fit(Model(EQUATION), impact)
    path = result.path
    assert (np.diff(path["gamma"]) > 0).all()
    assert path["df"][0] > 30
    assert path["df"][-1] == pytest.approx(5, abs=0.05)
    assert path["estimate"][-1].values.tolist() == list(result.estimate.values())
    np.testing.assert_allclose(path["upper"][-1], [upper for _, upper in result.interval().values()])


def test_a_fast_transient_refines_the_mesh():
    times = np.concatenate([[0.002, 0.005, 0.01], np.linspace(0.3, 10, 20)])
    x = 200 / 199.5 * (np.exp(-0.5 * times) - np.exp(-200 * times))
    model = Model("g' = -a*g; x' = a*g - b*x", initial={"t": 0, "g": 1, "x": 0})
    result = fit(model, {"t": times, "x": x + 1e-4 * np.random.default_rng(0).standard_normal(23)})
    assert result.status == "ok"
    assert result.estimate == pytest.approx({"a": 200, "b": 0.5}, rel=1e-3)


def test_a_fourier_basis_is_periodic_beyond_the_data():
    times = np.linspace(0, 12, 60)
    x = (
        (0.5 * np.cos(np.pi * times / 6) + np.pi / 6 * np.sin(np.pi * times / 6))
        * 2
        / (0.25 + (np.pi / 6) ** 2)
    )
    model = Model("x' = -k*x + a*cos(2*pi*t/12)", basis={"fourier": 5, "period": 12})
    result = fit(model, {"t": times + 24, "x": x + 0.02 * np.random.default_rng(0).standard_normal(60)})
    assert result.status == "ok"
    assert result.estimate == pytest.approx({"k": 0.5, "a": 2}, rel=0.01)
    assert result.df == pytest.approx(2, abs=0.05)
    curve = result.predict([-9, 27, 123]).sel(state="x")
    assert np.ptp(curve["curve"].values) < 1e-10
    assert np.ptp(curve["upper"].values) < 1e-10


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        ({"order": 2}, "at least 3"),
        ({"order": 4, "breaks": BREAKS}, "at most 2 times"),
        ({"breaks": [0, 30, 50]}, "Extend the breaks"),
    ],
)
def test_a_basis_that_cannot_work_is_refused(impact, basis, message):
    with pytest.raises(InputError, match=message):
        fit(Model(EQUATION, basis=basis), impact)
