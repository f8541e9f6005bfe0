"""Units, the origin of time, and the order of rows, terms and equations change nothing but the units."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from data2ld.engine import SFT, Model, fit

T = np.linspace(0, 12, 49)
POWERS = st.floats(-6, 6)


@pytest.fixture(scope="module")
def data(integrate):
    def rates(t, s):
        return [
            s[1],
            -2 * s[0] - 0.3 * s[1] + 1.5 * (t >= 4) + 0.8 * s[3],
            0.7 * s[0] - 0.5 * s[2],
            -0.25 * s[3],
        ]

    x, _, y, _ = integrate(rates, [1, 0, 0.5, 3], T, [4])
    noise = np.random.default_rng(0).standard_normal((2, len(T)))
    return x + 0.03 * noise[0], y + 0.1 * noise[1]


def estimates(data, method, clock=1.0, shift=0.0, units=(1.0, 1.0), seed=None):
    """In the original units, with their standard errors."""
    rng = np.random.default_rng(seed or 0)
    mix = list if seed is None else lambda items: list(rng.permutation(items))
    sides = {
        "x''": ["-k*x", "-c*x'", f"+a*step({4 * clock + shift!r})", "+g*h"],
        "y'": ["+b*x", "-d*y"],
        "h'": ["-e*h"],
    }
    model = Model(
        mix([f"{left} = {' '.join(mix(terms))}" for left, terms in sides.items()]), initial={"h": 3}
    )
    frame = pd.DataFrame({"t": T * clock + shift, "x": data[0] * units[0], "y": data[1] * units[1]})
    result = fit(model, frame.iloc[mix(range(len(T)))], method)
    assert result.status == "ok"
    back = {"k": clock**2, "c": clock, "d": clock, "e": clock, "b": clock * units[0] / units[1]}
    back["a"] = back["g"] = clock**2 / units[0]
    return np.array(
        [(result.estimate[name] * back[name], result.stderr[name] * back[name]) for name in sorted(back)]
    )


@pytest.mark.parametrize("method", ["data2ld", "nls", "pc"])
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(clock=POWERS, first=POWERS, second=POWERS, seed=st.integers(0, 99), shifted=st.booleans())
def test_only_the_units_change(data, method, clock, first, second, seed, shifted):
    plain = estimates(data, method)
    shift = 1.7e9 * (shifted and clock > -1)  # finer steps do not survive that shift in a float
    other = estimates(data, method, 10**clock, shift, (10**first, 10**second), seed)
    np.testing.assert_allclose((other[:, 0] - plain[:, 0]) / plain[:, 1], 0, atol=0.01)
    np.testing.assert_allclose(other[:, 1], plain[:, 1], rtol=0.01)


@pytest.mark.parametrize("method", ["sa", SFT(iterations=20_000)], ids=["sa", "sft"])
def test_a_random_method_changes_within_its_monte_carlo_error(data, method):
    plain, other = estimates(data, method), estimates(data, method, 1e5, 1.7e9, (1e-6, 1e4))
    np.testing.assert_allclose((other[:, 0] - plain[:, 0]) / plain[:, 1], 0, atol=0.3)
