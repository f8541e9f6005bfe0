"""What the reader found reaches the result."""

import io

import numpy as np
import pandas as pd
import pytest

from data2ld.engine import Model, fit

DAYS = np.arange(0, 24, 2)
DATES = pd.Timestamp("2024-01-25") + pd.to_timedelta(DAYS, "D")
LEVELS = np.round(2000 * np.exp(-0.1 * DAYS) + 5 * np.cos(DAYS), 2)


@pytest.fixture(scope="module")
def fits():
    """Of a German spreadsheet's export, and of the same data as plain arrays."""
    model = Model("level' = -k*level")
    commas = (str(x).replace(".", ",") for x in LEVELS)
    rows = [f"{day:%d.%m.%Y};{x}" for day, x in zip(DATES, commas, strict=True)]
    text = "\r\n".join(["Füllstand", "Datum;Level (mm)", *rows[::-1], "01.03.2024;#N/A"])
    return fit(model, io.BytesIO(text.encode("cp1252"))), fit(model, {"t": DAYS, "level": LEVELS})


def test_a_saved_file_gives_the_clean_fit_and_its_counts(fits):
    saved, clean = fits
    assert saved.estimate["k"] == clean.estimate["k"] == pytest.approx(0.1, rel=0.01)
    assert (saved.to_dict()["n_observations"], saved.to_dict()["n_missing"]) == (12, 1)
    assert "12 used, 1 missing" in str(saved)


def test_the_time_axis_is_stated_and_reused_by_predict(fits):
    saved, clean = fits
    assert saved.to_dict()["time"] == {"column": "Datum", "origin": "2024-01-25", "unit": "days"}
    assert "days since 2024-01-25" in str(saved)
    expected = clean.predict([7, 9])["curve"].values
    for times in (["2024-02-01", "2024-02-03"], ["01.02.2024", "03.02.2024"], [7, 9]):
        np.testing.assert_allclose(saved.predict(times)["curve"].values, expected)
