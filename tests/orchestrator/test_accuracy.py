"""Over many simulated data sets, errors reach the Cramér–Rao bound and intervals cover."""

import tomllib

import numpy as np
import pytest

from data2ld.engine import NLS, SA, Data2LD, fit
from data2ld.orchestrator import Campaign
from data2ld.orchestrator.sources.cell import Cell


@pytest.fixture
def paper(checkout):
    return tomllib.loads((checkout / "examples/paper.toml").read_text())


def study(campaign, method):
    """For each cell and parameter, the RMSE over the bound, and the coverage."""
    ratios, coverage = [], []
    for cell in campaign.cells():
        scenario = Cell(campaign, cell)
        fits, messages = scenario.fit("method", method, np.arange(campaign.replicates))
        truth = scenario.truth_vector
        assert not messages
        ratios.append(np.sqrt(((fits["estimate"] - truth) ** 2).mean(axis=0)) / scenario.bound())
        coverage.append(((fits["lower"] <= truth) & (truth <= fits["upper"])).mean(axis=0))
    return np.array(ratios), np.array(coverage)


@pytest.mark.parametrize("without", [[], ["basis"], ["parameters"], ["basis", "parameters"]], ids=str)
def test_data2ld_on_the_grid_of_the_paper(paper, without):
    paper["model"] = {key: table for key, table in paper["model"].items() if key not in without}
    ratios, coverage = study(Campaign(**paper), Data2LD())
    assert ratios.max() <= 1.12
    assert 0.90 <= coverage.min() <= coverage.max() <= 0.98
    assert 0.94 <= coverage.mean() <= 0.96


SYSTEMS = {
    "one state unobserved": (
        {"equations": "a' = -(k1 + k2)*a + k3*b; b' = k2*a - k3*b", "initial": {"b": 0}},
        {"parameters": {"k1": 1.0, "k2": 0.7, "k3": 0.8}, "initial": {"a": 100}, "observed": ["a"]},
    ),
    "a coefficient that varies": (
        {"equations": "x' = -k(t)*x + 2", "parameters": {"k": {"spline": 5}}},
        {"parameters": {"k": [1.0, 0.4, 1.5, 0.6, 0.9]}, "initial": {"x": 0.5}},
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_intervals_cover_in_general_systems(name):
    model, truth = SYSTEMS[name]
    grid = {"method": "data2ld", "sigma": 0.01, "N": 51}
    campaign = Campaign(
        name="test", seed=1, replicates=1000, model=model, truth=truth | {"span": [0, 8]}, grid=grid
    )
    ratios, coverage = study(campaign, Data2LD())
    assert ratios.max() <= 1.12
    assert 0.92 <= coverage.min() <= coverage.max() <= 0.98


def test_the_bands_of_the_curve_cover(paper):
    del paper["model"]["basis"]
    campaign = Campaign(**paper)
    scenario, exact = (Cell(campaign, {"sigma": sigma, "N": 51}) for sigma in (0.05, 0.0))
    [truth] = exact.observations(0).experiments[0].series.values()
    curve_hits, data_hits = [], []
    for k in range(300):
        bands = fit(campaign.model, scenario.observations(k)).predict(truth.times).sel(state="x")
        new = scenario.observations(300 + k).experiments[0].series["x"].values
        curve_hits.append((bands["lower"].values < truth.values) & (truth.values < bands["upper"].values))
        data_hits.append((bands["prediction_lower"].values < new) & (new < bands["prediction_upper"].values))
    assert 0.92 <= np.mean(curve_hits) <= 0.98
    assert 0.94 <= np.mean(data_hits) <= 0.96


@pytest.mark.slow
def test_sa_ends_within_a_percent_of_the_best_on_the_data_of_the_paper(paper):
    campaign, near = Campaign(**paper), []
    for scenario in (Cell(campaign, cell) for cell in campaign.cells()):
        for k in range(50):
            best, annealed = (
                fit(campaign.model, scenario.observations(k), m, seed=k).rss for m in (NLS(), SA())
            )
            near.append(annealed < 1.01 * best)
    assert np.mean(near) >= 0.95
