"""Public data sets with published least-squares answers."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from data2ld.engine import Model, fit

CASES = [
    *("head-impact", "refinery", "cruise", "cancer", "nist-misra1a", "nist-lanczos3"),
    *("alpha-pinene", "tetracycline", "lipoproteins", "focus-d", "marine-population"),
]


@pytest.mark.parametrize("method", ["data2ld", "nls"])
@pytest.mark.parametrize("case", CASES)
def test_a_case_reaches_its_answer_with_no_start(shared, case, method):
    answer = json.loads((shared / "cases/answers.json").read_text())[case]
    result = fit(Model.load(shared / f"cases/{case}.toml"), shared / f"cases/{case}.csv", method)
    assert result.status == "ok"
    assert result.n_observations == answer["n_observations"]
    assert result.rss == pytest.approx(answer["rss"], rel=2e-3)
    swappable = answer.get("interchangeable", [])
    ours = dict(zip(swappable, sorted(swappable, key=result.estimate.get), strict=True))
    for name, value in answer["estimate"].items():
        own = ours.get(name, name)
        assert result.estimate[own] == pytest.approx(value, abs=0.02 * answer["stderr"][name])
        assert result.stderr[own] == pytest.approx(answer["stderr"][name], rel=0.02)
    assert [w.split()[0] for w in result.warnings if "bound" in w] == answer.get("on_bound", [])


@pytest.mark.parametrize("start", [(500, 1e-4), (250, 5e-4)])
def test_nls_matches_the_certified_values_of_misra1a_from_the_starts_of_nist(shared, start):
    tables = Model.load(shared / "cases/nist-misra1a.toml").to_dict()
    model = Model(**tables, parameters={"b1": {"start": start[0]}, "b2": {"start": start[1]}})
    result = fit(model, shared / "cases/nist-misra1a.csv", "nls")
    assert result.estimate == pytest.approx({"b1": 2.3894212918e02, "b2": 5.5015643181e-04}, rel=5e-7)
    assert result.stderr == pytest.approx({"b1": 2.7070075241e00, "b2": 7.2668688436e-06}, rel=5e-7)


def test_the_head_impact_example_gives_the_published_estimates(checkout):
    result = fit(Model.load(checkout / "examples/head-impact.toml"), checkout / "examples/head-impact.csv")
    assert result.estimate == pytest.approx({"beta0": 0.057, "beta1": 0.15, "alpha": 0.40}, rel=0.05)


@pytest.mark.parametrize("basis", [{}, {"fourier": 21, "period": 365}])
def test_the_montreal_model_fits_and_plots(shared, basis):
    model = Model(
        "T' = beta(t)*T + a1 - a2*cos(2*pi*(t + 192)/365)",
        parameters={"beta": {"fourier": 7, "period": 365}},
        basis=basis,
    )
    result = fit(model, shared / "cases/montreal.csv")
    assert result.status == "ok"
    assert result.noise_sd["T"] < 0.7
    result.plot().savefig(io.BytesIO())


@pytest.mark.parametrize("coordinate", ["x", "y"])
def test_the_handwriting_model_fits_and_plots(shared, coordinate):
    frame = pd.read_csv(shared / "cases/handwriting.csv")[["t_centisec", "replicate", coordinate]]
    model = Model(f"{coordinate}'' = -b*{coordinate} + a(t)", parameters={"a": {"steps": 20}})
    result = fit(model, frame, experiment="replicate")
    assert result.status == "ok"
    assert result.rss < 0.1 * len(frame) * np.var(frame[coordinate])
    assert result.rss <= fit(model, frame, "nls", experiment="replicate").rss * 1.0001
    result.plot().savefig(io.BytesIO())
