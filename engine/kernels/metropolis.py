"""Random-walk proposals that learn their shape: the robust adaptive Metropolis rule of Vihola (2012).

A proposal is θ + Lu, with u standard normal. After it LLᵀ is stretched along Lu if the proposal's chance
of acceptance was above the target, and shrunk if below.
"""

import math

from data2ld.engine.kernels.compiler import step
from data2ld.engine.kernels.lanes import Array


@step
def propose(theta: Array, shape: Array, normals: Array, lower: Array, upper: Array, trial: Array) -> bool:
    """Fill `trial`; whether it is within the bounds. `shape` is L, any square root of the covariance."""
    inside = True
    for i in range(len(theta)):
        x = theta[i]
        for j in range(len(theta)):
            x += shape[i, j] * normals[j]
        trial[i] = x
        inside &= lower[i] <= x <= upper[i]
    return inside


@step
def adapt(shape: Array, normals: Array, change: float) -> None:
    """Multiply the variance along the last proposal by 1 + change."""
    squares = 1e-300
    for j in range(len(shape)):
        squares += normals[j] * normals[j]
    factor = (math.sqrt(1.0 + change) - 1.0) / squares
    for i in range(len(shape)):
        move = 0.0
        for j in range(len(shape)):
            move += shape[i, j] * normals[j]
        for j in range(len(shape)):
            shape[i, j] += factor * move * normals[j]
