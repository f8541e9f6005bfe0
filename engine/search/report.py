"""What the search has to tell: rival optima, its own doubts, and one-sided limits."""

from collections.abc import Mapping

import numpy as np

from data2ld.engine.base.arrays import Array, Mask
from data2ld.engine.base.status import Flag
from data2ld.engine.inference.doubts import listed
from data2ld.engine.inference.fits import Alternative
from data2ld.engine.inference.verdicts import Verdicts
from data2ld.engine.problem.design import Design
from data2ld.engine.search.poles import modes
from data2ld.engine.search.pool import EQUAL

_SHOWN = 3  # optima in a warning
_DIFFERENT = 0.01  # the share by which a value must differ to be shown


def _differing(theta: Array, other: Array) -> Mask:
    return np.asarray(np.abs(other - theta) > _DIFFERENT * np.abs(theta))


def _values(design: Design, theta: Array, shown: Mask) -> str:
    return listed([f"{design.parameters[k]} = {theta[k]:.4g}" for k in np.flatnonzero(shown)])


def report_alternatives(
    verdicts: Verdicts,
    design: Design,
    row: int,
    best: Alternative,
    others: list[Alternative],
    relabelled: Mask,
) -> None:
    if distinct := [other for other, swap in zip(others, relabelled, strict=True) if not swap]:
        parts = []
        for theta, loglik in distinct[:_SHOWN]:
            gain = 2 * (loglik - best.loglik)
            fit = (
                ""
                if abs(gain) <= EQUAL
                else f" (−2 log L is {abs(gain):.2g} {'lower' if gain > 0 else 'higher'})"
            )
            parts.append(
                _values(design, theta, _differing(best.theta, theta) | ~_differing(best.theta, theta).any())
                + fit
            )
        parts += [f"{len(distinct) - _SHOWN} more"] * (len(distinct) > _SHOWN)
        which = "another optimum" if len(distinct) == 1 else f"{len(distinct)} other optima"
        verdicts.warn(
            row,
            Flag.ALTERNATIVES,
            f"The data cannot tell this fit from {which}: {'; or '.join(parts)}. The standard errors are "
            "for this one alone. To choose, give start values near the one that you mean, or bounds.",
        )
    elif others:
        swapped = np.any([_differing(best.theta, other.theta) for other in others], axis=0)
        names = listed([design.parameters[k] for k in np.flatnonzero(swapped)])
        verdicts.warn(row, Flag.ALTERNATIVES, f"The fit is the same with labels swapped among {names}.")


def report_explosive(verdicts: Verdicts, design: Design, row: int, theta: Array) -> None:
    pole = modes(design).spectrum(theta[None]).poles.real.max()
    verdicts.warn(
        row,
        Flag.UNSTABLE_RIVAL,
        f"An unstable optimum fits better, but cannot be simulated forward: it has a pole at {pole:+.3g}, "
        f"with {_values(design, theta, np.ones(len(theta), bool))}. The model may lack a delay or a term. "
        "If the system is truly unstable, give start values near these.",
    )


def report_doubt(verdicts: Verdicts, row: int, once: bool) -> None:
    reason = (
        "The best optimum was reached only once" if once else "The best fit found is poor, and on a bound"
    )
    verdicts.warn(
        row,
        Flag.DOUBTFUL_SEARCH,
        f"{reason}, though the search went on, so a better one may exist. Try start values, or other bounds.",
    )


def report_limits(
    verdicts: Verdicts, design: Design, limits: Mapping[tuple[int, int], tuple[float, float]]
) -> None:
    for (row, column), (lower, upper) in limits.items():
        has_lower = lower != 0 and np.isfinite(lower)
        side, limit, beyond = ("a lower", lower, "larger") if has_lower else ("an upper", upper, "smaller")
        verdicts.warn(
            row,
            Flag.UNDETERMINED,
            f"The data give {design.parameters[column]} only {side} limit, about {limit:.3g}: "
            f"any {beyond} value fits about as well. Report that limit in place of the estimate.",
        )
