"""The shared suite, on the five methods and the example of a user's."""

import runpy
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from data2ld.engine import NLS, PC, SA, SFT, Data2LD, Model, fit
from data2ld.engine.fitting.batch import fit_batch
from data2ld.engine.testing import MethodSuite

EXAMPLE = runpy.run_path(str(Path(__file__).parents[3] / "examples/gradient_matching.py"))


class TestData2LD(MethodSuite):
    method, starved = Data2LD(), Data2LD(iterations=1)


class TestNLS(MethodSuite):
    method, starved = NLS(), NLS(iterations=2)


class TestSA(MethodSuite):
    method, starved = SA(), SA(iterations=30)


class TestPC(MethodSuite):
    method, starved = PC(), PC(iterations=1)


class TestSFT(MethodSuite):
    method, starved = SFT(iterations=8000), SFT(iterations=100)


class TestGradientMatching(MethodSuite):
    method = EXAMPLE["GradientMatching"]()


OBSERVED = "x'' = -k*x - c*x'; y' = a*x"
HIDDEN = "x'' = -k*x - c*x'; y' = x - h; h' = -d*h"
VARYING = "x'' = -k*x - c*exp(-d*t)*x'; y' = x - h; h' = -h"


@pytest.mark.parametrize(
    ("equations", "method"),
    [
        *product([OBSERVED, HIDDEN], [Data2LD(), Data2LD(rho="gcv")]),
        *product([OBSERVED, VARYING], [NLS(), SA(iterations=500), PC(), SFT(iterations=400)]),
        pytest.param(VARYING, Data2LD(iterations=6), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_a_batch_gives_each_data_set_the_bits_of_its_single_fit(sample_of, method, equations):
    model, times, rng = Model(equations), np.linspace(0, 10, 30), np.random.default_rng(0)
    design = sample_of(model, {"t": times, "x": np.cos(2 * times), "y": np.sin(2 * times) / 2}).design
    values = design.values + rng.uniform(0.003, 0.2, (7, 1)) * rng.standard_normal((7, 60))
    seeds = np.arange(7, dtype=np.uint64)
    whole = fit_batch(design, method, values, seeds)
    for rows in ([6], [5, 0, 3]):
        part = fit_batch(design, method, values[rows], seeds[rows])
        for name in ("estimate", "stderr", "lower", "upper", "curve", "status"):
            np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[rows])
    single = fit(model, design.observations(values[2]), method, seed=2)
    np.testing.assert_array_equal(list(single.estimate.values()), whole.estimate[2])
    np.testing.assert_allclose(single.predict(times)["curve"], whole.curve[2], atol=1e-7)
