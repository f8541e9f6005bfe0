"""The variables of a summary: what each is called in a table, its dimensions and its denominator."""

from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from data2ld.engine import InputError
from data2ld.engine.internal import Flag, suggest


class Measure(NamedTuple):
    title: str
    per: Literal["parameter", "state"] | None
    denominator: str | None = None  # a count of fits; a measure that has one also has an MCSE
    percent: bool = False  # stored as a fraction, shown in tables as a percentage
    signed: bool = False  # may be near zero, so a table always shows its MCSE
    paired: bool = False
    needs: Literal["truth", "null", "models"] | None = None
    rests_on: str | None = None  # a sum that a few arbitrary values can dominate: see NAME_arbitrary
    median: str | None = None  # the measure to read instead when they do


def _error(title: str, denominator: str = "n_estimate", **keys: object) -> Measure:
    """A measure of a parameter that only a simulation can give."""
    return Measure(title, "parameter", denominator, needs="truth")._replace(**keys)  # type: ignore[arg-type]


def _difference(title: str, denominator: str, **keys: object) -> Measure:
    return _error(f"Paired difference in {title}", denominator, signed=True, paired=True, **keys)


FLAGS = tuple(str(flag.name).lower() for flag in Flag)
_SUMS = {"rmse": "squared error", "mae": "absolute error", "empirical_se": "variance"}
_SUMS |= {"model_se": "squared model SE", "width": "width", "curve_rmse": "curve RMSE"}

MEASURES = {
    "bias": _error("Bias", signed=True, rests_on="rmse", median="median_bias"),
    "relative_bias": _error(
        "Relative bias", percent=True, signed=True, rests_on="rmse", median="median_bias"
    ),
    "median_bias": _error("Median bias", signed=True),
    "empirical_se": Measure(
        "Empirical SE", "parameter", "n_estimate", rests_on="empirical_se", median="median_abs_error"
    ),
    "rmse": _error("RMSE", rests_on="rmse", median="median_abs_error"),
    "rmse_determined": _error("RMSE of the determined values", "n_determined"),
    "mae": _error("Mean absolute error", rests_on="mae", median="median_abs_error"),
    "median_abs_error": _error("Median absolute error"),
    "bound": Measure("Cramér-Rao bound on the SD", "parameter", needs="truth"),
    "efficiency": _error("Efficiency against the bound", percent=True, rests_on="rmse"),
    "mean_estimate": Measure(
        "Mean estimate",
        "parameter",
        "n_estimate",
        signed=True,
        rests_on="empirical_se",
        median="median_estimate",
    ),
    "lower_quartile": Measure("Lower quartile of the estimates", "parameter", "n_estimate", signed=True),
    "median_estimate": Measure("Median estimate", "parameter", "n_estimate", signed=True),
    "upper_quartile": Measure("Upper quartile of the estimates", "parameter", "n_estimate", signed=True),
    "model_se": Measure("Average model SE", "parameter", "n_stderr", rests_on="model_se"),
    "model_se_error": _error(
        "Relative error of the model SE", "n_stderr", percent=True, signed=True, rests_on="empirical_se"
    ),
    "coverage": _error("Coverage", "n_interval", percent=True),
    "be_coverage": _error("Bias-eliminated coverage", "n_interval", percent=True, rests_on="empirical_se"),
    "coverage_all": _error("Coverage, a failed fit being a miss", "n_done", percent=True),
    "rejection": Measure("Rejection of the null value", "parameter", "n_interval", True, needs="null"),
    "width": Measure("Mean interval width", "parameter", "n_width", rests_on="width", median="median_width"),
    "median_width": Measure("Median interval width", "parameter", "n_interval"),
    "curve_rmse": Measure("Curve RMSE", "state", "n_curve", needs="truth", rests_on="curve_rmse"),
    "chosen_aic": Measure("Chosen by AIC", None, "n_compared", percent=True, needs="models"),
    "chosen_bic": Measure("Chosen by BIC", None, "n_compared", percent=True, needs="models"),
    "seconds_mean": Measure("Mean time a fit", None, "n_timed"),
    "seconds_median": Measure("Median time a fit", None, "n_timed"),
    "seconds_p95": Measure("95th percentile of time a fit", None, "n_timed"),
    "bias_diff": _difference(
        "bias", "n_estimate_pairs", needs=None, rests_on="empirical_se", median="median_estimate"
    ),
    "rmse_diff": _difference("RMSE", "n_estimate_pairs", rests_on="rmse", median="median_abs_error"),
    "rmse_determined_diff": _difference("RMSE, where both values are determined", "n_determined_pairs"),
    "coverage_diff": _difference("coverage", "n_interval_pairs", percent=True),
    "curve_rmse_diff": _difference("curve RMSE", "n_curve_pairs", per="state", rests_on="curve_rmse"),
    **{
        f"{name}_arbitrary": Measure(
            f"Share of the {what} from undetermined fits",
            "state" if name == "curve_rmse" else "parameter",
            percent=True,
            needs="truth" if name in ("rmse", "mae", "curve_rmse") else None,
        )
        for name, what in _SUMS.items()
    },
    "n_done": Measure("Fits finished", None),
    "n_pending": Measure("Fits pending", None),
    "n_skipped": Measure("Fits that the precision did not need", None),
    "n_ok": Measure("Fits ok", None),
    "n_failed": Measure("Fits finished but not ok", None),
    "n_not_converged": Measure("Fits not converged", None),
    "n_error": Measure("Fits that failed with an error", None),
    "n_timed_out": Measure("Fits timed out", None),
    "n_crashed": Measure("Fits that crashed", None),
    **{f"n_{flag}": Measure(f"Ok fits with the flag {flag}", None) for flag in FLAGS},
    "n_far": Measure("Ok fits far from the truth", None, needs="truth"),
    "n_twin": Measure("Ok fits on a twin of the truth", None, needs="truth"),
    "n_unrecorded": Measure("Ok fits whose flags were not recorded", None),
    "n_timed": Measure("Finished fits with a time", None),
    "n_estimate": Measure("Ok fits with a value", "parameter"),
    "n_arbitrary": Measure("Ok fits with an undetermined value", "parameter"),
    "n_determined": Measure("Ok fits with a determined value", "parameter"),
    "n_stderr": Measure("Ok fits with a finite standard error", "parameter"),
    "n_interval": Measure("Ok fits with an interval", "parameter"),
    "n_width": Measure("Ok fits with a finite interval", "parameter"),
    "n_curve": Measure("Ok fits with a curve", "state", needs="truth"),
    "n_compared": Measure("Data sets where every model has a likelihood", None, needs="models"),
    "n_pairs": Measure("Replicates where both fits are ok", None, paired=True),
    "n_estimate_pairs": Measure("Replicates where both fits have a value", "parameter", paired=True),
    "n_determined_pairs": Measure("Replicates where both values are determined", "parameter", paired=True),
    "n_interval_pairs": Measure(
        "Replicates where both fits have an interval", "parameter", paired=True, needs="truth"
    ),
    "n_curve_pairs": Measure("Replicates where both fits have a curve", "state", paired=True, needs="truth"),
}

# Shorthands for several variables, which a table sets side by side.
GROUPS = {
    "seconds": ("seconds_mean", "seconds_median", "seconds_p95"),
    "choice": ("chosen_aic", "chosen_bic"),
    "counts": ("n_ok", "n_not_converged", "n_error", "n_timed_out", "n_crashed", "n_pending"),
    "flags": (*(f"n_{flag}" for flag in FLAGS), "n_twin", "n_unrecorded"),
}

COLUMNS = ("versus", "measure", "parameter", "state", "value", "mcse", "denominator")  # of the tidy table

# A swept parameter gives way to the variables of the first release. Later ones give way to it.
_FIRST_RELEASE = {
    *("bias", "empirical_se", "rmse", "bound", "efficiency", "model_se", "model_se_error", "coverage"),
    *("be_coverage", "coverage_all", "width", "curve_rmse", *GROUPS["seconds"], *GROUPS["counts"]),
    *("bias_diff", "rmse_diff", "coverage_diff", "curve_rmse_diff", "n_done", "n_failed", "n_timed"),
    *("n_stderr", "n_interval", "n_width", "n_curve", "n_pairs", "n_interval_pairs", "n_curve_pairs"),
}


def dimension_name(swept: str) -> str:
    """A swept parameter's dimension beside all the variables, where its own name may be taken."""
    taken = swept in COLUMNS or swept.removesuffix("_mcse") in MEASURES
    return f"true_{swept}" if taken else swept


def keeping_names(swept: Collection[str]) -> dict[str, str]:
    """The renaming that gives back their names to the swept parameters that later variables took."""
    kept = [name for name in swept if name.removesuffix("_mcse") in MEASURES.keys() - _FIRST_RELEASE]
    return {name: f"{name}_" for name in kept} | {dimension_name(name): name for name in kept}


def dimensions(name: str, grid: Sequence[str]) -> tuple[str, ...]:
    measure = MEASURES[name.removesuffix("_mcse")]
    methods = () if name == "bound" else ("method", "versus") if measure.paired else ("method",)
    return (*methods, *grid, *([measure.per] if measure.per else []))


def grid_dimensions(summary: xr.Dataset) -> list[str]:
    """Those of the campaign's grid but the method."""
    return [str(name) for name in summary["n_ok"].dims if name != "method"]


def has_models(summary: xr.Dataset) -> bool:
    """Whether `model` is a dimension of fitted models, rather than absent or a swept parameter."""
    return bool(summary.attrs.get("models"))


def setting_dimensions(summary: xr.Dataset) -> list[str]:
    """Those along which the data sets differ."""
    return [name for name in grid_dimensions(summary) if name != "model" or not has_models(summary)]


def applies(summary: xr.Dataset, name: str) -> bool:
    """Whether the campaign has what a measure, or a group of them, needs."""
    needs = MEASURES[GROUPS.get(name, [name])[0]].needs
    return needs is None or bool(not summary.attrs["real"] if needs == "truth" else summary.attrs[needs])


def in_order(summary: xr.Dataset) -> xr.Dataset:
    """With labels in the order of the campaign's file, and every variable under its name in MEASURES."""
    renamed = keeping_names(grid_dimensions(summary))
    summary = summary.reset_coords(drop=True).rename({new: old for old, new in renamed.items()})
    if "real" not in summary.attrs:
        summary = _completed(summary)
    order = {}
    for name, key in ("method", "methods"), ("model", "models"), ("scenario", "scenarios"):
        if summary.attrs[key]:
            present = summary[name].to_numpy().tolist()
            order[name] = [label for label in summary.attrs[key] if label in present]
    return summary.sel({**order, "versus": order["method"]})


def _completed(summary: xr.Dataset) -> xr.Dataset:
    """A summary that the first release saved, with blanks for what it did not compute."""
    same = {"n_estimate": "n_ok", "n_unrecorded": "n_ok", "n_estimate_pairs": "n_pairs"}
    added = {}
    for name in MEASURES.keys() - _FIRST_RELEASE:
        dims = dimensions(name, grid_dimensions(summary))
        sizes = {dimension: summary.sizes[dimension] for dimension in dims}
        value = summary[same[name]].variable if name in same else xr.Variable((), np.nan)
        added[name] = (xr.Variable((), 0) if name == "n_skipped" else value).set_dims(sizes)
        if MEASURES[name].denominator:
            added[f"{name}_mcse"] = added[name]
    lists: dict[str, list[str]] = {key: [] for key in ("null", "null_values", "models", "scenarios")}
    return summary.assign(added).assign_attrs(lists, real=0, noise_note="", code_note="")


def check_measures(names: str | Sequence[str], summary: xr.Dataset) -> list[str]:
    """The names without repeats, with "all" spelled out."""
    names = [names] if isinstance(names, str) else names
    valid = [*MEASURES, *GROUPS, "all"]
    for name in names:
        if name not in valid:
            raise InputError(f"There is no measure {name!r}. {suggest(name, valid)}")
        if name != "all" and not applies(summary, name):
            lack = {
                "truth": "true values, which real data do not have",
                "null": "a null value. Give one in the campaign, as in null = { k = 0 }",
                "models": "several fitted models. List them under model in [grid]",
            }[str(MEASURES[GROUPS.get(name, [name])[0]].needs)]
            raise InputError(f"The measure {name} needs {lack}.")
    everything = [name for name, measure in MEASURES.items() if measure.denominator and measure.per]
    everything = [name for name in (*everything, "bound", *GROUPS) if applies(summary, name)]
    return list(dict.fromkeys(part for name in names for part in (everything if name == "all" else [name])))
