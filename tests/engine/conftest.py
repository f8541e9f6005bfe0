"""What the engine's tests share: an independent solver, and the package's hidden parts in one place."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from data2ld.engine.data import read_data
from data2ld.engine.problem.design import Design
from data2ld.engine.problem.sample import Sample


@pytest.fixture(scope="session")
def integrate():
    """SciPy's solution, (components, times), restarted at each cut. `kicks` are added to the state there."""

    def run(rates, state, times, cuts=(), kicks=None, start=None):
        times, state = np.asarray(times, float), np.array(state, float)
        edges = [times[0] if start is None else start, *cuts, times[-1] + 1e-9]
        out = np.empty((len(state), len(times)))
        for a, b in pairwise(edges):
            state = state + (kicks or {}).get(a, 0.0)

            def inside(t, x, a=a, b=b):
                return rates(min(max(t, a), np.nextafter(b, a)), x)

            piece = solve_ivp(inside, (a, b), state, "DOP853", rtol=1e-12, atol=1e-14, dense_output=True)
            if (own := (times >= a) & (times < b)).any():
                out[:, own] = piece.sol(times[own])
            state = piece.y[:, -1]
        return out

    return run


@pytest.fixture(scope="session")
def sample_of():
    def make(model, data, **options):
        design = Design(model, read_data(data, model, **options))
        return Sample(design, design.values[None], 0.95)

    return make
