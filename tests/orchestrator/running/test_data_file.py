"""What `replay --data` writes is read back as the same data set."""

import dataclasses
import io

import numpy as np
import pytest

from data2ld.engine import Model, fit
from data2ld.engine.data import read_data
from data2ld.orchestrator import Campaign, replay, run
from data2ld.orchestrator.running.data_file import data_table

TIED_AND_CENSORED = """t,x,u,experiment
0,1.5,2,a\n1,0.7,,a\n1,0.9,3,a\n1.5,,4,a\n2,<0.1,,a\n0,>50,1,b\n3,0.30000000000000004,1,b
"""
DOSED = """experiment,TIME,DV,AMT,RATE,II,SS,EVID
7,0,0.1,,,,,0\n7,0,,10,,12,1,1\n7,0,3,,,,,0\n7,2,,5,2.5,,,1\n7,4,2,,,,,0\n7,5,,,,,,3\n7,6,0.2,,,,,0
9,0,,10,,,,1\n9,1,4,,,,,0\n9,3,,2,,,,4\n9,3,2,,,,,0
"""


def plain(observations):
    """All but the labels, and the rows of the file."""

    def fields(item):
        return item and {
            k: np.asarray(v).tolist() for k, v in dataclasses.asdict(item).items() if k != "rows"
        }

    return [
        (fields(run.doses), {name: fields(x) for name, x in {**run.series, **run.inputs}.items()})
        for run in observations.experiments
    ]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (TIED_AND_CENSORED, {"equations": "x' = -k*x + u", "inputs": ["u"]}),
        (DOSED, {"equations": "x' = -k*x", "doses": {"into": "x"}}),
    ],
    ids=["inputs, ties and limits", "doses"],
)
def test_a_data_set_is_read_back_as_it_was(text, keys):
    model = Model(**keys)
    observations = read_data(io.StringIO(text), model, experiment="experiment")
    written = data_table(observations, ["x"]).to_csv(index=False)
    assert plain(read_data(io.StringIO(written), model, experiment="experiment")) == plain(observations)


def test_the_replayed_data_of_the_dosing_example_give_the_stored_fit(checkout, lab, client):
    keys = Campaign.load(checkout / "examples/dosing.toml").to_dict()
    campaign = Campaign(
        **keys
        | {
            "replicates": 1,
            "grid": {"method": ["nls"], "sigma": [0.02], "N": [49], "ke": [0.1]},
            "methods": {},
        }
    )
    run(campaign, lab.store, client)
    replay(lab.store, method="nls", sigma=0.02, N=49, replicate=0).save_data(lab.folder / "data.csv")
    refitted = fit(campaign.model, lab.folder / "data.csv", "nls", experiment="experiment")
    assert list(refitted.estimate.values()) == pytest.approx(lab.load().estimate.values.ravel(), rel=1e-9)
