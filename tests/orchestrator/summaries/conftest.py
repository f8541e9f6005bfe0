"""Real stores that hold made-up fits, whose sampling distribution is known."""

import numpy as np
import pytest

from data2ld.orchestrator import Campaign
from data2ld.storage._layout import MESSAGE, Layout
from data2ld.storage._lock import locked
from data2ld.storage._writer import Writer

TRUTH = {"beta0": 0.05, "beta1": 0.15, "alpha": 0.39}


def campaign_of(methods=("nls", "data2ld"), replicates=200, name="study", keys=None, **grid):
    built_in = ("data2ld", "nls", "sa", "pc", "sft")
    parameters = {key: value for key, value in TRUTH.items() if key not in grid}
    defaults = {
        "name": name,
        "seed": 1,
        "replicates": replicates,
        "model": {"equations": ["x'' = -beta0*x - beta1*x' + alpha*pulse(14, 15)"]},
        "truth": {"span": [0, 60], "parameters": parameters, "initial": {"x": 0, "x'": 0}},
        "grid": {"method": list(methods), "sigma": [0.01, 0.05], "N": [21, 51], **grid},
        "methods": {label: {"use": "nls"} for label in methods if label not in built_in},
    }
    return Campaign(**defaults | (keys or {}))


def made_up(layout, block, truth, faults):
    """Methods share part of their error. A share `faults` of the fits has each kind of fault."""
    labels, count = layout.labels(block.cell), len(layout.span(block))
    common = np.random.default_rng([*block.cell[1:], block.number])
    own = np.random.default_rng([*block.cell, block.number, 1])
    shape, method = (count, len(truth)), block.cell[0]
    sd = 4 * np.abs(truth) * labels["sigma"] / labels["N"] ** 0.5
    noise = 0.9 * common.standard_normal(shape) + 0.4 * (1 + method) * own.standard_normal(shape)
    estimate = truth + sd * (noise + 0.3 * method)
    stderr = sd * np.exp(0.2 * own.standard_normal(shape) + 0.03 * np.abs(noise))
    stderr[own.random(shape) < faults] = np.inf
    stderr[own.random(shape) < faults] = np.nan
    curve = labels["sigma"] * own.gamma(4, 0.1, (count, len(layout.states)))
    curve[own.random(count) < faults] = np.nan
    status = own.choice(6, count, p=[faults, 1 - 5 * faults, *[faults] * 4]).astype(np.uint8)
    estimate[status == 2] *= 1e3
    estimate[status > 2] = np.nan
    return {
        "estimate": estimate,
        "stderr": stderr,
        "lower": estimate - 1.96 * stderr,
        "upper": estimate + 1.96 * stderr,
        "curve_rmse": curve,
        "seconds": 1e-4 * 5**method * own.lognormal(0, 0.3, count),
        "status": status,
        MESSAGE: np.array(["", "", "stalled", "<b>raised</b>", "too slow", "signal 11"], object)[status],
    }


@pytest.fixture(scope="session")
def study():
    return campaign_of


@pytest.fixture(scope="session")
def fill(tmp_path_factory):
    """Write a campaign's store. `alter(labels, records)` may change each block before it is saved."""

    def write(campaign, faults=0.0, alter=None, path=None):
        path = path or tmp_path_factory.mktemp("store") / "study.zarr"
        layout = Layout.plan(
            campaign.grid, campaign.replicates, campaign.parameter_names, campaign.state_names
        )
        truth = np.empty((*layout.shape[3:], len(layout.parameters)))
        for position in np.ndindex(layout.shape[3:]):
            values = campaign.to_dict()["truth"]["parameters"] | layout.labels((0, 0, 0, *position))
            truth[position] = [values[name] for name in layout.parameters]
        with locked(path) as files:
            writer = Writer(files, layout, truth, {"campaign": campaign.to_dict(), "level": campaign.level})
            for block in layout.blocks():
                records = made_up(layout, block, truth[block.cell[3:]], faults)
                if alter:
                    alter(layout.labels(block.cell), records)
                writer.put(block, np.array(layout.span(block)), records)
            writer.flush()
        return path

    return write


@pytest.fixture(scope="session")
def awkward(fill):
    """A partial store with every kind of fault, no noise in some cells, and labels that look like code."""

    def alter(labels, records):
        if labels["method"] == "=1+1" and labels["N"] == 21:  # no ok fit, or just one
            records["status"][:] = 3
            records["status"][0] = 1 if labels["sigma"] else 3
            records["estimate"][0] = 0.2
            records[MESSAGE][:] = "<script>alert(1)</script>"

    methods = ("<script>", "=1+1", "a_b%", "_$x^$")
    return fill(campaign_of(methods, 60, "<i>A & B</i>", sigma=[0, 0.05]), faults=0.02, alter=alter)
