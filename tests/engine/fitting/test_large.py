"""Systems of many states, which no ladder serves."""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import least_squares

from data2ld.engine import Model, fit

SIZE = 50
TIMES = np.linspace(0, 1, 101)
RATES = SIZE * np.linspace(1.5, 3, SIZE)
EQUATIONS = [f"x{k}' = " + f"k{k - 1}*x{k - 1} " * (k > 0) + f"- k{k}*x{k}" for k in range(SIZE)]


def solution(rates, first):
    step, states = expm((np.diag(-rates) + np.diag(rates[:-1], -1)) * TIMES[1]), [first]
    for _ in TIMES[1:]:
        states.append(step @ states[-1])
    return np.array(states)


def test_a_pulse_down_a_long_chain_is_fitted_exactly_and_its_peaks_are_no_outliers():
    pulse = np.eye(SIZE)[0]
    values = solution(RATES, pulse) + 0.005 * np.random.default_rng(0).standard_normal((len(TIMES), SIZE))
    data = {"t": TIMES} | {f"x{k}": values[:, k] for k in range(SIZE)}
    result = fit(Model(EQUATIONS, noise="shared"), data)
    best = least_squares(
        lambda p: (solution(p[:SIZE], p[SIZE:]) - values).ravel(), np.r_[RATES, pulse], x_scale="jac"
    )
    assert (result.status, list(result.warnings)) == ("ok", [])
    for k in range(SIZE):
        assert abs(result.estimate[f"k{k}"] - best.x[k]) < 0.01 * result.stderr[f"k{k}"]


def test_the_far_end_of_a_chain_keeps_its_digits_whatever_the_units():
    """Each state is counted in units a tenth of the last one's."""
    equations = [f"x{k}' = " + f"10*r*x{k - 1} " * (k > 0) + f"- r*x{k}" for k in range(SIZE)]
    model = Model(
        equations, parameters={"r": {"start": 40}}, initial={f"x{k}": int(k == 0) for k in range(SIZE)}
    )
    last = solution(np.full(SIZE, 40.0), np.eye(SIZE)[0])[:, -1] * 10.0 ** (SIZE - 1)
    times = TIMES[[0, 70, 85, 100]]
    result = fit(model, {"t": times, f"x{SIZE - 1}": last[[0, 70, 85, 100]]}, "nls")
    assert abs(result.estimate["r"] / 40 - 1) < 1e-9
