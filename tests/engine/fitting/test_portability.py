"""Fitting needs nothing that Windows lacks."""

import json
import subprocess
import sys

import pandas as pd
import pytest

FIT = """
from data2ld.cli import main
main(["fit", *sys.argv[1:], "--json", "--plot", "fit.png"])
"""


def test_a_workbook_is_fitted_and_drawn_without_posix(without_posix, checkout, tmp_path):
    pd.read_csv(checkout / "examples/head-impact.csv").to_excel(tmp_path / "data.xlsx", index=False)
    command = [
        sys.executable,
        "-P",
        "-c",
        without_posix + FIT,
        "data.xlsx",
        checkout / "examples/head-impact.toml",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["parameters"]["beta0"]["estimate"] == pytest.approx(0.057, abs=0.001)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
