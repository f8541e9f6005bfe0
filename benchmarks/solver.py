"""How the exact solution's cost grows with stiffness, with experiments, and with subjects who are dosed."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from paper import Line, against, seconds

from data2ld.engine import Model, fit


def _timed(*arguments: Any, **options: Any) -> float:
    assert fit(*arguments, **options).status == "ok"
    return float(np.median([seconds(partial(fit, *arguments, **options)) for _ in range(5)]))


def _ratio(what: str, slow: float, quick: float, most: float) -> Line:
    return Line(what, f"{slow / quick:.1f} ({slow:.3g} s)", f"at most {most:g}", slow <= most * quick)


def stiffness(unit: float, folder: Path) -> Iterator[Line]:
    """NLS on a parent that decays into a product, over a span of 1. Both rates are estimated."""
    times, taken = np.r_[0, np.logspace(-9, 0, 100)], []
    for rate in (10, 1e8):
        parent, product = (
            np.exp(-rate * times),
            rate / (rate - 2) * (np.exp(-2 * times) - np.exp(-rate * times)),
        )
        noise = 0.01 * np.random.default_rng(0).standard_normal((2, len(times)))
        starts = {"k1": {"start": 2 * rate}, "k2": {"start": 1}}
        model = Model("a' = -k1*a; b' = k1*a - k2*b", parameters=starts, noise="shared")
        taken.append(_timed(model, {"t": times, "a": parent + noise[0], "b": product + noise[1]}, "nls"))
    yield _ratio("NLS at rate × span = 1e8, over 10", taken[1], taken[0], 3)


def experiments(unit: float, folder: Path) -> Iterator[Line]:
    """Each has 12 samples and two free initial values."""
    model, times = Model("x'' = -k*x - c*x'"), np.linspace(0, 6, 12)
    for method in ("nls", "data2ld"):
        taken = []
        for count in (100, 1000):
            rng = np.random.default_rng(0)
            waves = np.exp(-0.2 * times) * np.array([np.cos(1.1 * times), np.sin(1.1 * times)])
            x = rng.standard_normal((count, 2)) @ waves + 0.05 * rng.standard_normal((count, 12))
            data = {"t": np.tile(times, count), "x": x.ravel(), "run": np.arange(count).repeat(12)}
            taken.append(_timed(model, data, method, experiment="run"))
        yield _ratio(f"{method}: 1,000 experiments, over 100", taken[1], taken[0], 15)


def _subjects(count: int) -> pd.DataFrame:
    """20 oral doses, 12 hours apart, and 12 samples at times of each subject's own."""
    rng, doses, rows = np.random.default_rng(0), 12.0 * np.arange(20), []
    for subject in range(count):
        times = np.sort(np.r_[rng.uniform(0, 12, 5), rng.uniform(12, 270, 7)])
        age = (times[:, None] - doses).clip(0)
        amount = 100 * 1.2 / 1.1 * (np.exp(-0.1 * age) - np.exp(-1.2 * age)).sum(axis=1)
        values = amount / rng.lognormal(3, 0.3) + 0.2 * rng.standard_normal(12)
        own = [(subject, t, 100, np.nan, 1) for t in doses] + [
            (subject, t, 0, y, 0) for t, y in zip(times, values, strict=True)
        ]
        rows += sorted(own, key=lambda row: row[1])
    return pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV", "EVID"])


def subjects(unit: float, folder: Path) -> Iterator[Line]:
    tables: dict[str, Any] = {
        "outputs": {"conc": "A/V"},
        "parameters": {"V": {"per": "experiment"}},
        "doses": {"into": "gut"},
    }
    model = Model("gut' = -ka*gut; A' = ka*gut - ke*A", **tables)
    few, many = (_timed(model, _subjects(count)) for count in (120, 1200))
    yield against("120 subjects, 20 doses and a volume each", few, unit, 10)
    yield _ratio("ten times as many, over that", many, few, 15)
