"""The variables of a summary: what each is called in a table, its dimensions and its denominator."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import xarray as xr

from data2ld.engine import InputError
from data2ld.engine.internal import suggest
from data2ld.storage.internal import without_estimator


class Measure(NamedTuple):
    title: str
    per: Literal["parameter", "state"] | None
    denominator: str | None = None  # a count of fits; a measure that has one also has an MCSE
    percent: bool = False  # stored as a fraction, shown in tables as a percentage
    signed: bool = False  # may be near zero, so a table always shows its MCSE
    paired: bool = False


MEASURES = {
    "bias": Measure("Bias", "parameter", "n_ok", signed=True),
    "empirical_se": Measure("Empirical SE", "parameter", "n_ok"),
    "rmse": Measure("RMSE", "parameter", "n_ok"),
    "bound": Measure("Cramér-Rao bound on the SD", "parameter"),
    "efficiency": Measure("Efficiency against the bound", "parameter", "n_ok", percent=True),
    "model_se": Measure("Average model SE", "parameter", "n_stderr"),
    "model_se_error": Measure("Relative error of the model SE", "parameter", "n_stderr", True, True),
    "coverage": Measure("Coverage", "parameter", "n_interval", percent=True),
    "be_coverage": Measure("Bias-eliminated coverage", "parameter", "n_interval", percent=True),
    "coverage_all": Measure("Coverage, a failed fit being a miss", "parameter", "n_done", percent=True),
    "width": Measure("Mean interval width", "parameter", "n_width"),
    "curve_rmse": Measure("Curve RMSE", "state", "n_curve"),
    "seconds_mean": Measure("Mean time a fit", None, "n_timed"),
    "seconds_median": Measure("Median time a fit", None, "n_timed"),
    "seconds_p95": Measure("95th percentile of time a fit", None, "n_timed"),
    "bias_diff": Measure("Paired difference in bias", "parameter", "n_pairs", signed=True, paired=True),
    "rmse_diff": Measure("Paired difference in RMSE", "parameter", "n_pairs", signed=True, paired=True),
    "coverage_diff": Measure(
        "Paired difference in coverage", "parameter", "n_interval_pairs", True, True, True
    ),
    "curve_rmse_diff": Measure(
        "Paired difference in curve RMSE", "state", "n_curve_pairs", False, True, True
    ),
    "n_done": Measure("Fits finished", None),
    "n_pending": Measure("Fits pending", None),
    "n_ok": Measure("Fits ok", None),
    "n_failed": Measure("Fits finished but not ok", None),
    "n_not_converged": Measure("Fits not converged", None),
    "n_error": Measure("Fits that failed with an error", None),
    "n_timed_out": Measure("Fits timed out", None),
    "n_crashed": Measure("Fits that crashed", None),
    "n_timed": Measure("Finished fits with a time", None),
    "n_stderr": Measure("Ok fits with a finite standard error", "parameter"),
    "n_interval": Measure("Ok fits with an interval", "parameter"),
    "n_width": Measure("Ok fits with a finite interval", "parameter"),
    "n_curve": Measure("Ok fits with a curve", "state"),
    "n_pairs": Measure("Replicates where both fits are ok", None, paired=True),
    "n_interval_pairs": Measure("Replicates where both fits have an interval", "parameter", paired=True),
    "n_curve_pairs": Measure("Replicates where both fits have a curve", "state", paired=True),
}

# Shorthands for several variables, which a table sets side by side.
GROUPS = {
    "seconds": ("seconds_mean", "seconds_median", "seconds_p95"),
    "counts": ("n_ok", "n_not_converged", "n_error", "n_timed_out", "n_crashed", "n_pending"),
}

COLUMNS = ("versus", "measure", "parameter", "state", "value", "mcse", "denominator")  # of the tidy table


def dimension_name(swept: str) -> str:
    """A swept parameter's dimension in the summary, where its own name may be taken."""
    taken = swept in COLUMNS or swept.removesuffix("_mcse") in MEASURES
    return f"true_{swept}" if taken else swept


def dimensions(name: str, scenario: Sequence[str]) -> tuple[str, ...]:
    measure = MEASURES[name.removesuffix("_mcse")]
    methods = () if name == "bound" else ("method", "versus") if measure.paired else ("method",)
    return (*methods, *scenario, *([measure.per] if measure.per else []))


def scenario_dimensions(summary: xr.Dataset) -> list[str]:
    """sigma, N, and the swept parameters."""
    return [str(name) for name in summary["n_ok"].dims if name != "method"]


def in_order(summary: xr.Dataset) -> xr.Dataset:
    """With the methods in the order of the campaign's file. The store sorts them."""
    present = summary["method"].to_numpy().tolist()
    methods = [label for label in summary.attrs["methods"] if label in present]
    return without_estimator(summary).sel({"method": methods, "versus": methods})


def check_measures(names: str | Sequence[str]) -> list[str]:
    """The names without repeats, with "all" spelled out."""
    names = [names] if isinstance(names, str) else names
    valid = [*MEASURES, *GROUPS, "all"]
    for name in names:
        if name not in valid:
            raise InputError(f"There is no measure {name!r}. {suggest(name, valid)}")
    everything = [name for name, measure in MEASURES.items() if measure.denominator and measure.per]
    spelled = ([*everything, "bound", *GROUPS] if name == "all" else [name] for name in names)
    return list(dict.fromkeys(name for part in spelled for name in part))
