"""Matrices in the shape of an arrow, against the ordinary ones."""

import numpy as np
import pytest

from data2ld.engine import Model, fit
from data2ld.engine.inference.arrow import Arrow
from data2ld.engine.inference.covariance import invert


def random_arrow(rng, shared, own, runs):
    size = shared + own * runs
    dense, rows = np.zeros((2, size, size)), np.zeros((2, size, shared + own))
    for run in range(runs):
        places = np.r_[:shared, shared + own * run : shared + own * (run + 1)]
        jacobian = rng.standard_normal((2, 9, len(places))) * 10.0 ** (places % 3)
        dense[:, places[:, None], places] += jacobian.mT @ jacobian
        rows[:, places] += np.tril(jacobian.mT @ jacobian)
    return Arrow.from_lower(rows, shared), dense


@pytest.mark.parametrize("shape", [(3, 2, 4), (0, 2, 3), (4, 0, 1), (1, 1, 5)])
@pytest.mark.parametrize("pinned", [[], [0], [0, -1]])
def test_the_inverse_and_the_sandwich(shape, pinned):
    rng = np.random.default_rng(0)
    (arrow, dense), (filling, full) = random_arrow(rng, *shape), random_arrow(rng, *shape)
    np.testing.assert_allclose(arrow.dense(), dense)
    held = np.zeros(dense.shape[:2], bool)
    held[:, pinned] = True
    gain, free = np.zeros_like(dense), np.flatnonzero(~held[0])
    gain[:, free[:, None], free] = np.linalg.inv(dense[:, free[:, None], free])
    found, places = invert(arrow, held), rng.permutation(dense.shape[1])[:3]
    np.testing.assert_allclose(found.dense(), gain, atol=1e-12)
    np.testing.assert_allclose(found.trace_with(filling), np.trace(gain @ full, axis1=1, axis2=2))
    sandwich, exact = found.around(filling), gain @ full @ gain
    np.testing.assert_allclose(sandwich.diagonal(), exact.diagonal(axis1=1, axis2=2), atol=1e-12)
    np.testing.assert_allclose(sandwich.take(1).among(places), exact[1][np.ix_(places, places)], atol=1e-12)


def test_many_experiments_agree_with_ordinary_least_squares():
    from scipy.optimize import least_squares
    from scipy.stats import norm

    rng, t = np.random.default_rng(1), np.linspace(0, 5, 7)

    def curves(p):
        return (p[1] / p[0] + (p[2:, None] - p[1] / p[0]) * np.exp(-p[0] * t)).ravel()

    truth = np.r_[0.7, 0.4, rng.uniform(-3, 3, 30)]
    y = curves(truth) + 0.05 * rng.standard_normal(210)
    best = least_squares(lambda p: curves(p) - y, truth, xtol=1e-14, ftol=1e-14, jac="3-point")
    stderr = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal() * 2 * best.cost / (210 - 32))
    data = {"t": np.tile(t, 30), "x": y, "run": np.arange(30).repeat(7)}
    result = fit(Model("x' = -k*x + a"), data, "nls", experiment="run")
    found = [*zip(result.estimate.values(), result.stderr.values(), strict=True), *result.initial.values()]
    np.testing.assert_allclose(found, np.column_stack([best.x, stderr]), rtol=1e-5)
    loglik = norm.logpdf(best.fun, scale=best.fun.std(mean=0.0)).sum()
    assert (result.loglik, result.aic) == pytest.approx((loglik, 2 * 33 - 2 * loglik))
    assert result.bic == pytest.approx(33 * np.log(210) - 2 * loglik)
