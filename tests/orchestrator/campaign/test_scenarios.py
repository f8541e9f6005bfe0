"""Truths, scenarios and models that replace keys of the campaign's own."""

import json
import tomllib

import pytest

from data2ld.engine import InputError, Model
from data2ld.orchestrator import Campaign
from data2ld.orchestrator.sources.cell import check_cells

RICH = """
replicates = 10
null = { r = 0 }

[model]
equations = ["x' = -k*x + r*u"]
inputs = ["u"]
parameters = { r = { min = -1, max = inf }, k = { min = 0 } }
derived = { half_life = "log(2)/k", plateau = "r/k" }

[models.simple]
equations = ["x' = -k*x"]

[truth]
span = [0, 8]
parameters = { k = 0.5, r = 0.1 }
initial = { x = 3 }
inputs = { u = 1 }

[noise]
distribution = "t"
df = 5

[scenarios.late]
truth.times = [4, 2, 8, 8]
truth.parameters.r = 0.2
noise.distribution = "gaussian"

[grid]
model = ["simple", "full"]
scenario = ["early", "late"]
sigma = 0.1
N = 4

[precision]
coverage = 0.01
"""


def read(old="", new=""):
    assert old in RICH
    return Campaign(**tomllib.loads(RICH.replace(old, new, 1)))


def test_what_is_replaced_and_what_is_inherited():
    campaign = read()
    assert list(campaign.grid) == ["method", "model", "scenario", "sigma", "N"]
    assert campaign.models["simple"] == Model(
        "x' = -k*x", parameters={"k": {"min": 0}}, derived={"half_life": "log(2)/k"}
    )
    early, late = campaign.scenarios.values()
    assert (early.noise.df, late.noise.df) == (5, None)
    assert (early.parameters, late.parameters) == ({"k": 0.5, "r": 0.1}, {"k": 0.5, "r": 0.2})
    assert late.schedules[0].listed["x"].times.tolist() == [2, 4, 8, 8]
    assert late.start == 0  # a later design samples the same system


def test_it_survives_json_and_its_own_file(tmp_path):
    campaign = read()
    assert Campaign(**json.loads(json.dumps(campaign.to_dict(), allow_nan=False))) == campaign
    campaign.save(tmp_path / "again.toml")
    assert Campaign.load(tmp_path / "again.toml") == campaign


def test_a_scenario_without_a_term_does_not_inherit_its_true_value():
    late = read(
        "truth.parameters.r = 0.2", """truth.equations = "x' = -k*x + v"\ntruth.inputs.v = 2"""
    ).scenarios["late"]
    assert late.values({}) == {"k": 0.5}
    assert list(late.experiments[0].inputs) == ["u", "v"]


def test_a_base_without_equations_hides_no_slip():
    with pytest.raises(InputError, match=r"model\.parameters\.K: no model has a use for it"):
        Campaign(
            model={"parameters": {"K": {"min": 0}}},
            models={"a": {"equations": "x' = -k*x"}},
            data={"files": "*"},
        )


def test_a_model_object_inherits_nothing():
    keys = tomllib.loads(RICH)
    keys["models"]["simple"] = plain = Model("x' = -k*x")
    assert Campaign(**keys).models["simple"] == plain


@pytest.mark.parametrize("name", ["model", "scenario"])
def test_a_parameter_with_the_name_of_a_new_axis_is_still_swept(name):
    campaign = Campaign(
        replicates=1,
        model={"equations": f"x' = -{name}*x"},
        truth={"span": [0, 1], "initial": {"x": 1}},
        grid={"sigma": 0.1, "N": 5, name: [2, 1]},
    )
    assert (campaign.swept, campaign.grid[name]) == ((name,), (1.0, 2.0))
    check_cells(campaign)


USE = 'truth.use = "mine:Truth"\n'
MISTAKES = [
    (
        '"simple", "full"',
        '"simpel", "full"',
        "grid.model: 'simpel' is not the label of a [models.LABEL] table",
    ),
    ('"early", "late"', '"early", "lat"', "grid.scenario: 'early' is not the label"),
    ("N = 4", "N = [4, 8]", "the times are listed in scenario late, so N cannot change them"),
    ("N = 4", "", "grid.N: this key is missing"),
    ("span = [0, 8]", "times = [1, 2, 3]", "so N cannot change them. Remove it."),
    ("span = [0, 8]", "span = [0, 8]\ntimes = [1, 2]", "the times are listed, so there is no span"),
    ("span = [0, 8]", "span = [0, 8]\ntimes = 'log'", 'times = "log" cannot begin at 0'),
    ("[4, 2, 8, 8]", "[]", "in [scenarios.late], truth.times: the list is empty"),
    ("[4, 2, 8, 8]", "[1, 2]\ntruth.weights = [1]", "there are 1 for 2 times"),
    ("truth.times", "truth.time", "in [scenarios.late], truth: unknown key 'time'. Did you mean 'times'?"),
    ("truth.times", "grid.N", "scenarios.late: unknown key 'grid'"),
    ("parameters.r", "parameters.q", "'q' is not a parameter of the model"),
    ("truth.times", USE + "truth.times", "noise.ar1: with truth.use, your generator makes all of the data"),
    ("[truth]", "[truth]\nuse = 'mine'", "truth.use: 'mine' names no object"),
    ("[truth]", '[truth]\nequations = "x\' = -k*x^2"', "in [truth], equation 1"),
    ("[truth]", "[truth]\nevents = { time = 0, amt = 1 }", "the model does not say where doses go"),
    ("initial = { x = 3 }", "doses = { into = 'x' }", "the model has doses, but none is listed"),
    ("[truth]", "[truth]\ndoses = [{ time = 0, amt = 1 }]", "List the doses themselves"),
    ("""["x' = -k*x"]""", """["y' = -k*y"]""", "models.simple: x is observed, but is neither a state nor"),
    ("null = { r", "null = { R", "null: 'R' is not estimated by a model. Did you mean 'r'?"),
    ("coverage = 0.01", "coverag = 0.01", "Did you mean 'coverage'?"),
    ("coverage = 0.01", "coverage = 5", "precision.coverage: 5 is no Monte Carlo error"),
    ("df = 5", "df = 5\nscale = 'combined'", "floor, its SD at 0, go together"),
    ("df = 5", "df = 5\nprocess = { x = 1 }", "process noise needs Gaussian errors"),
    ("df = 5", "df = 5\nseries.y.lloq = 1", "noise.series: 'y' is not an observed series"),
    ("df = 5", "df = 5\nseries.x.loq = 1", "series.x: unknown key 'loq'"),
    ("[precision]", "[data]\nfiles = '*.csv'\n[precision]", "replicates is for simulated data"),
]


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES, ids=[text[:40] for _, _, text in MISTAKES])
def test_a_mistake_is_refused_with_its_place_and_cause(old, new, message):
    with pytest.raises(InputError) as caught:
        read(old, new.replace("truth.use", "noise.ar1 = 0.5\ntruth.use"))
    assert message in str(caught.value)
