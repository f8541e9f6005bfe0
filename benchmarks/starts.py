"""How often Data2LD and NLS find the least-squares optimum of random problems, with no start values.

The optimum is the least residual sum of squares that anything reaches: the methods under test, or SciPy's
`least_squares` on a closed form, started at the truth. A fit finds it if it is `ok` and within a tenth of
the noise variance of it.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.optimize import least_squares

from data2ld.engine import Model, fit

Array = NDArray[np.float64]
METHODS = ("data2ld", "nls")


class Case(NamedTuple):
    model: Model
    data: dict[str, Array]
    best: float  # the RSS of the optimum nearest the truth


def march(matrix: Array, state: Array, step: float, count: int) -> Array:
    """(count, states): the solution of x' = matrix x at equal steps."""
    propagator, states = expm(matrix * step), [state]
    for _ in range(count - 1):
        states.append(propagator @ states[-1])
    return np.array(states)


def oscillator(rng: np.random.Generator) -> Case:
    """1.5 to 25 cycles, a damping ratio of 0.01 to 0.3, and a step, pulse or sine as the force."""
    omega = 2 * np.pi * np.exp(rng.uniform(np.log(1.5), np.log(25)))
    zeta = np.exp(rng.uniform(np.log(0.01), np.log(0.3)))
    span, unit = 10 ** rng.uniform(-4, 4, 2)
    on, off, drive = int(rng.integers(10, 80)), int(rng.integers(82, 130)), omega * rng.uniform(0.3, 1.7)
    times, kind = np.linspace(0, span, 201), rng.integers(3)
    force = [f"step({times[on]})", f"pulse({times[on]}, {times[off]})", f"sin({drive / span}*t)"][kind]

    def solution(p: Array) -> Array:
        matrix = np.zeros((4, 4))
        matrix[0, 1], matrix[1, :3] = 1, (-p[0] * omega**2, -p[1] * omega, p[2] * omega**2)
        if kind == 2:
            matrix[2, 3], matrix[3, 2] = drive, -drive
            return march(matrix, np.array([p[3], p[4] * omega, 0, 1]), 1 / 200, 201)[:, 0]
        response = march(matrix, np.array([0.0, 0, 1, 0]), 1 / 200, 201)[:, 0]
        x = march(matrix, np.array([p[3], p[4] * omega, 0, 0]), 1 / 200, 201)[:, 0]
        x[on:] += response[:-on]
        x[off:] -= response[:-off] * (kind == 1)
        return x

    truth = np.array([1, 2 * zeta, rng.choice([-1, 1]) * rng.uniform(0.5, 2), *rng.normal(size=2)])
    x = solution(truth)
    y = x + rng.uniform(0.02, 0.1) * np.ptp(x) * rng.standard_normal(201)
    best = 2 * least_squares(lambda p: solution(p) - y, truth).cost * unit**2
    return Case(Model(f"x'' = -k*x - c*x' + a*{force}"), {"t": times, "x": unit * y}, best)


def chain(rng: np.random.Generator) -> Case:
    """2 to 4 compartments, each draining into the next; one is unobserved, and all start from a known dose.

    A case is drawn again until it is identifiable: no rate's standard error is above half the rate.
    """
    size = int(rng.integers(2, 5))
    hidden, (span, unit) = rng.integers(size - 1), 10 ** rng.uniform(-4, 4, 2)
    seen = [k for k in range(size) if k != hidden]
    rates = np.exp(rng.uniform(np.log(1), np.log(30), size))

    def solution(p: Array) -> Array:
        return march(np.diag(-p) + np.diag(p[:-1], -1), np.eye(size)[0], 1 / 50, 51)[:, seen]

    x = solution(rates)
    y = x + rng.uniform(0.01, 0.05) * np.ptp(x) * rng.standard_normal(x.shape)
    found = least_squares(lambda p: (solution(p) - y).ravel(), rates)
    variances = np.linalg.pinv(found.jac.T @ found.jac, 1e-30).diagonal() * 2 * found.cost / (y.size - size)
    if not (np.sqrt(np.abs(variances)) < 0.5 * rates).all():
        return chain(rng)
    inflows = ["", *(f"k{k}*x{k} " for k in range(size - 1))]
    initial: dict[str, Any] = {f"x{k}": float(unit * (k == 0)) for k in range(size)}
    model = Model([f"x{k}' = {inflows[k]}- k{k}*x{k}" for k in range(size)], initial=initial, noise="shared")
    data = {"t": np.linspace(0, span, 51)} | {f"x{k}": unit * y[:, i] for i, k in enumerate(seen)}
    return Case(model, data, 2 * found.cost * unit**2)


def successes(draw: Callable[[np.random.Generator], Case], count: int, seed: int = 0) -> dict[str, float]:
    """The share of `count` random cases in which each method finds the optimum."""
    found = dict.fromkeys(METHODS, 0)
    for case in (draw(np.random.default_rng([seed, k])) for k in range(count)):
        results = {method: fit(case.model, case.data, method) for method in METHODS}
        best = min(case.best, *(r.rss for r in results.values() if r.status == "ok"), np.inf)
        for method, result in results.items():
            found[method] += result.status == "ok" and result.rss < best * (1 + 0.1 / result.n_observations)
    return {method: hits / count for method, hits in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(f"{'':14}{'data2ld':>9}{'target':>9}{'nls':>9}")
    for draw, target in ((oscillator, 0.98), (chain, 0.95)):
        shares = successes(draw, options.count, options.seed)
        print(f"{draw.__name__ + 's':14}{shares['data2ld']:9.1%}{target:9.0%}{shares['nls']:9.1%}")


if __name__ == "__main__":
    main()
