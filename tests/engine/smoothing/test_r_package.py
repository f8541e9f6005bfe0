"""The inner fit at fixed θ, against numbers from the authors' R package, under its weighting."""

import json

import numpy as np
import pytest

from data2ld.engine import Model
from data2ld.engine.kernels.smooth_jobs import Inputs
from data2ld.engine.smoothing.smoother import smoother


def steps(term):
    """A step function of the reference, as text."""
    edges, heights = term["u_basis"]["breaks"], term["u_coef"]
    rises = (f"({b - a!r})*step({t})" for t, a, b in zip(edges[1:], heights, heights[1:], strict=False))
    return f"({heights[0]!r} + {' + '.join(rises)})"


def translate(name, variables):
    """Equations, tables, and the reference's θ as ours: an index and a factor for each parameter."""
    force = variables[-1]["f_terms"][-1]
    if name == "head_impact":
        return [f"x'' = p0*x + p1*x' + p2*{steps(force)}"], {}, [0, 1, 2], 1.0
    if name == "refinery":
        return [f"tray' = -p0*tray + p1*{steps(force)}"], {}, [0, 1], 1.0
    if name == "cruise":
        return ["S' = -p0*S + p1*C", f"C' = -p2*S + p4*{steps(force)}"], {}, [0, 1, 2, 4], 1.0
    equation = "T' = beta(t)*T + p7 - p8*cos(2*pi*(t + 192)/365)"
    factors = np.array([np.sqrt(1 / 365), *[np.sqrt(2 / 365)] * 6, 1, 1])
    return [equation], {"parameters": {"beta": {"fourier": 7, "period": 365}}}, list(range(9)), factors


@pytest.mark.parametrize("name", ["head_impact", "refinery", "cruise", "temperature"])
def test_the_fit_its_criterion_gradient_and_df_agree(shared, sample_of, name):
    case = json.loads((shared / "reference/r-package.json").read_text())["cases"][name]
    variables = case["setup"]["variables"]
    equations, tables, order, factors = translate(name, variables)
    basis = {v["name"]: {key: v["basis"][key] for key in ("order", "breaks")} for v in variables}
    data = {"t": variables[0]["t"]} | {v["name"]: v["y"] for v in variables}
    sample = sample_of(Model(equations, basis=basis, **tables), data)
    own, span = smoother(sample.design, 0), np.ptp(variables[0]["basis"]["range"])
    count, groups = len(data["t"]), len(variables)
    assert own.expansion.size == sum(v["basis"]["nbasis"] for v in variables)
    for point in case["at_fixed_theta"]:
        rho, theta = np.array(point["rho"]), np.array(point["theta"])[order] * factors
        weight = np.zeros((1, own.kinds))
        weight[0, : 2 * groups] = *(1 - rho) / count, *rho / span
        inputs = Inputs(own.data(sample.values), np.zeros(1, np.int64), weight)
        inner = own.internals(inputs, theta[None])
        gradient = 0.0
        for v, expected in zip(variables, point["fitted"], strict=True):
            times, form = np.array(v["t"]) - sample.design.origin, sample.design.forms[v["name"]]
            fitted, rows, _ = own.expansion.linearise(0, form, times, theta, inner.coefficients)
            np.testing.assert_allclose(fitted, expected, rtol=0, atol=1e-8 * np.abs(expected).max())
            gradient += 2 / count * (fitted - v["y"]) @ (rows @ inner.tangent) * factors
        expected = np.array(point["gradient"])[order]
        np.testing.assert_allclose(gradient, expected, rtol=0, atol=1e-8 * np.abs(expected).max())
        assert own.assess(inputs, theta[None]).squares[0, :groups].sum() / count == pytest.approx(
            point["MSE"], rel=1e-8
        )
        if np.ptp(rho) == 0:
            assert own.degrees_of_freedom(inputs, theta[None]).sum() == pytest.approx(point["df"], rel=1e-8)
        # The package takes tr SSᵀ in the data's own scale, where S is not symmetric if the ρ differ.
        hat = own.data(np.eye(count * groups))
        every = Inputs(hat, np.arange(len(hat)), weight.repeat(len(hat), axis=0))
        curves = own.state_curves(own.assess(every, np.tile(theta, (len(hat), 1))).coefficients)
        curves -= own.state_curves(own.assess(inputs._replace(data=0 * hat), theta[None]).coefficients)
        s = curves[:, :, np.unique(data["t"], return_inverse=True)[1]].reshape(len(hat), -1)
        assert 2 * np.trace(s) - (s * s).sum() == pytest.approx(point["df"], rel=1e-8)
