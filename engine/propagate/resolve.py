"""The grid on which a model in space is solved accurately for given unknowns, if it can be."""

from collections.abc import Callable

import numpy as np

from data2ld.engine.base.arrays import Array
from data2ld.engine.base.errors import InputError
from data2ld.engine.problem.design import Design
from data2ld.engine.problem.timeline import Clock

_AGREED, _ENOUGH = 2e-7, 1e-3  # of the solution's size: between two grids, and between the last two


def resolved(design: Design, solve: Callable[[Design], Array]) -> tuple[Design, Array]:
    """The first grid whose solution agrees with the one before, and that solution. Others have no grid."""
    values, space, change = solve(design), design.system.space, 0.0
    for grid in range(space.grid + 1, space.finest + 1) if space else ():
        coarse, values = values, solve(design := design.on_grid(grid))
        if not (change := np.abs(values - coarse).max() / (np.abs(values).max() + 1e-300)) > _AGREED:
            break
    if change > _ENOUGH:
        raise InputError(
            f"The finest grid does not resolve the solution, which still changes by {change:.1g} of "
            "its size. "
            "Shorten the domain, or leave out the times just after a jump."
        )
    return design, values


def ill_posed(design: Design, theta: Array) -> dict[int, str]:
    """By row, the cause."""
    run, found = design.runs[0], dict[int, str]()
    clock = Clock(design, 0, np.linspace(run.start, run.end, 9), theta)
    for x, problem in design.system.space.posed.signs if design.system.space else ():
        found |= dict.fromkeys(
            np.flatnonzero((clock(x) + np.zeros((len(theta), 1)) < 0).any(axis=1)).tolist(), problem
        )
    return found
