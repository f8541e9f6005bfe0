"""Parallel tempering over the weight of the equation, with one chain in each lane.

With the noise variances integrated out under their 1/σ² priors, chain m has the log density

    −Σ (n_g/2) log RSS_g − (κ/2) Σ w e² − ½ Σ ((θ − mean)/sd)²

at the smooth ĉ(θ, λ_m). The first sum is over groups of observations, the second over the equations' nodes.
"""

import math
from typing import NamedTuple

from data2ld.engine.kernels.compiler import kernel, step
from data2ld.engine.kernels.lanes import LANES, Array
from data2ld.engine.kernels.metropolis import adapt, propose
from data2ld.engine.kernels.smooth import Rows, Work, smooth
from data2ld.engine.kernels.smooth_jobs import Inputs, load_inputs
from data2ld.engine.kernels.tape import Slots, Tape, run_tape

SWAP_CHANCE = 0.5
_TARGET = 0.27  # the rate of acceptance


class Density(NamedTuple):
    counts: Array  # (groups,)
    least: Array  # (groups,): added to the sums of squares, for data without noise
    equations: int
    kappa: float
    prior: Array  # (2, P): mean and SD
    lower: Array  # (P,)
    upper: Array  # (P,)


class Chains(NamedTuple):
    theta: Array  # (chains, P)
    height: Array  # (chains,): the log density; −∞ before the first iteration
    shape: Array  # (chains, P, P)
    trial: Array  # (chains, P)
    trial_height: Array  # (chains,)
    tally: Array  # (3, chains): accepted steps; proposed and accepted swaps with the next chain


class Randoms(NamedTuple):
    normals: Array  # (iterations, chains, P)
    uniforms: Array  # (iterations, chains + 3): for each chain; whether to swap, which pair, and to accept
    gains: Array  # (iterations,): of the adaptation, 0 after the burn-in


@step
def _measure(
    rows: Rows,
    tape: Tape,
    slots: Slots,
    work: Work,
    inputs: Inputs,
    density: Density,
    chains: Chains,
    begin: int,
    end: int,
) -> None:
    """Set `trial_height` of the chains from `begin` to `end`."""
    total, size = chains.trial.shape
    for first in range(begin - begin % LANES, end, LANES):
        wanted = range(max(begin, first), min(end, first + LANES))
        for chain in wanted:
            if total > LANES:
                load_inputs(inputs, chain, work, chain - first)
            run_tape(tape, chains.trial, chain, slots, chain - first, False)
        smooth(rows, slots, work)
        for chain in wanted:
            lane, height = chain - first, 0.0
            for group in range(rows.groups):
                height -= density.counts[group] * math.log(work.squares[group, lane] + density.least[group])
            for kind in range(rows.groups, rows.groups + density.equations):
                height -= density.kappa * work.weight[kind, lane] * work.squares[kind, lane]
            for k in range(size):
                x = chains.trial[chain, k]
                height -= ((x - density.prior[0, k]) / density.prior[1, k]) ** 2
                if not density.lower[k] <= x <= density.upper[k]:
                    height = -math.inf
            chains.trial_height[chain] = 0.5 * height if height < math.inf else -math.inf


@kernel
def temper(
    rows: Rows,
    tape: Tape,
    slots: Slots,
    work: Work,
    inputs: Inputs,
    density: Density,
    chains: Chains,
    randoms: Randoms,
    draws: Array,
) -> None:
    """`draws` (iterations, P) gets the last chain's."""
    theta, trial, height, proposed = chains.theta, chains.trial, chains.height, chains.trial_height
    total, size = theta.shape
    for lane in range(LANES):
        load_inputs(inputs, min(lane, total - 1), work, lane)
    for i in range(len(draws)):
        for chain in range(total):
            normals = randoms.normals[i, chain]
            propose(theta[chain], chains.shape[chain], normals, density.lower, density.upper, trial[chain])
        _measure(rows, tape, slots, work, inputs, density, chains, 0, total)
        for chain in range(total):
            chance = (
                math.exp(min(proposed[chain] - height[chain], 0.0)) if proposed[chain] > -math.inf else 0.0
            )
            if randoms.gains[i] > 0.0:
                adapt(chains.shape[chain], randoms.normals[i, chain], randoms.gains[i] * (chance - _TARGET))
            if randoms.uniforms[i, chain] < chance:
                chains.tally[0, chain] += 1.0
                height[chain] = proposed[chain]
                for k in range(size):
                    theta[chain, k] = trial[chain, k]
        if total > 1 and randoms.uniforms[i, total] < SWAP_CHANCE:
            a = int(randoms.uniforms[i, total + 1] * (total - 1))
            for k in range(size):
                trial[a, k], trial[a + 1, k] = theta[a + 1, k], theta[a, k]
            _measure(rows, tape, slots, work, inputs, density, chains, a, a + 2)
            chains.tally[1, a] += 1.0
            if randoms.uniforms[i, total + 2] < math.exp(
                proposed[a] + proposed[a + 1] - height[a] - height[a + 1]
            ):
                chains.tally[2, a] += 1.0
                for chain in range(a, a + 2):
                    height[chain] = proposed[chain]
                    for k in range(size):
                        theta[chain, k] = trial[chain, k]
        for k in range(size):
            draws[i, k] = theta[total - 1, k]
