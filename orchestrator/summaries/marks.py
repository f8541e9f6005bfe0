"""The marks that tell a reader when a number should not be taken at its face."""

import xarray as xr

from data2ld.orchestrator.summaries.catalogue import MEASURES

DOMINANT = 0.25  # of a sum of squares, this share makes its root 15% larger: enough to change a ranking

LEGEND = {
    "!": "Over a quarter of this comes from fits whose values the data do not determine.",
    "*": "Leaves out fits that are not ok, which can flatter a method: see the counts.",
    "#": "Some ok fits have no finite value for this: see the counts.",
}
SIGNS = "".join(LEGEND)

# What each count would be if no fit lacked the value in question.
_DRAWN_FROM = {
    **dict.fromkeys(["n_estimate", "n_curve"], "n_ok"),
    **dict.fromkeys(["n_stderr", "n_interval", "n_width", "n_determined"], "n_estimate"),
    **dict.fromkeys(["n_estimate_pairs", "n_curve_pairs"], "n_pairs"),
    **dict.fromkeys(["n_interval_pairs", "n_determined_pairs"], "n_estimate_pairs"),
    "n_timed": "n_done",
}


def dominated(summary: xr.Dataset, name: str) -> xr.DataArray:
    """Where undetermined fits make up much of a measure, by their size or by their number."""
    measure = MEASURES[name]
    found = xr.zeros_like(summary[name], dtype=bool)
    if measure.rests_on:
        found = found | _either(summary[f"{measure.rests_on}_arbitrary"] > DOMINANT, measure.paired)
    if measure.per == "parameter" and measure.denominator and "determined" not in measure.denominator:
        found = found | _either(summary["n_arbitrary"] > DOMINANT * summary["n_estimate"], measure.paired)
    return found & summary[name].notnull()


def median_beside(summary: xr.Dataset, name: str) -> xr.DataArray:
    """The median measure to read where `name` is dominated, in the same terms. NaN if it has none."""
    measure = MEASURES[name]
    if measure.median is None:
        return xr.full_like(summary[name], float("nan"), dtype=float)
    median = summary[measure.median]
    if name == "relative_bias":
        return median / summary["truth"].where(summary["truth"] != 0)
    return median - median.rename(method="versus") if measure.paired else median


def short(summary: xr.Dataset, count: str) -> xr.DataArray:
    """Where a denominator leaves out more than the counts by status tell.

    One that is 0 does not: its measure is blank, as for a parameter that the model lacks.
    """
    expected = summary[_DRAWN_FROM[count]] if count in _DRAWN_FROM else planned(summary)
    return (summary[count] < expected) & (summary[count] > 0)


def planned(summary: xr.Dataset) -> xr.DataArray:
    """The replicates of each cell, but for those that the precision did not need."""
    return summary["n_done"] + summary["n_pending"]


def marks(summary: xr.Dataset, name: str) -> xr.DataArray:
    """The marks of each number of a measure, as text."""
    measure = MEASURES[name]
    where = {"!": dominated(summary, name)}
    if measure.denominator == "n_compared":
        where["*"] = short(summary, "n_compared") & (summary["n_compared"] < summary["n_done"].min("model"))
    elif measure.denominator not in (None, "n_done", "n_timed"):
        lost = _either(summary["n_failed"] > 0, measure.paired)
        where["*"] = lost & (summary[name].notnull() | _either(summary["n_ok"] == 0, measure.paired))
    if measure.denominator in _DRAWN_FROM and "determined" not in measure.denominator:
        where["#"] = short(summary, measure.denominator)
    if measure.denominator == "n_interval":  # an infinite interval counts as covering
        where["#"] = (summary["n_width"] < summary["n_estimate"]) & summary[name].notnull()
    text = xr.full_like(summary[name], "", dtype=f"U{len(SIGNS)}")
    for sign, mask in where.items():
        text = text.where(~mask, text + sign)
    return text


def _either(mask: xr.DataArray, paired: bool) -> xr.DataArray:
    return mask | mask.rename(method="versus") if paired else mask
