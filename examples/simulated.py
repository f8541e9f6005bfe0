"""Write the tutorials' two data sets beside this file. Both are simulated, from closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent


def tablets(rng):
    """100 mg every 12 hours, three times, with ka = 1.1/h, CL = 4 L/h, V = 30 L and 8% of noise."""
    t = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 11.5, 14, 23.5, 26, 30, 36, 48])
    ka, ke, since = 1.1, 4 / 30, (t[:, None] - [0, 12, 24]).clip(0)
    conc = 100 / 30 * ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since)).sum(axis=1)
    conc *= 1 + 0.08 * rng.standard_normal(len(t))
    dose = {"TIME": [0], "AMT": [100], "II": [12], "ADDL": [2]}
    samples = {"TIME": t, "DV": [f"{c:.3g}" if c >= 0.25 else "<0.25" for c in conc]}
    return pd.concat([pd.DataFrame(dose), pd.DataFrame(samples)])


def heater(rng, moves):
    """A gain of 0.6 °C per % of power, a time constant of 120 s, a dead time of 22 s and 0.2 °C of noise."""
    t = np.arange(0, 901, 5.0)
    power = sum(size * (t >= at) for at, size in moves.items())
    rise = sum(-0.6 * size * np.expm1(-(t - at - 22).clip(0) / 120) for at, size in moves.items())
    return pd.DataFrame({"t": t, "power": power, "temp": (21 + rise + rng.normal(0, 0.2, len(t))).round(2)})


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for name, table in {
        "tablets": tablets(rng),
        "heater-step": heater(rng, {60: 50}),
        "heater-check": heater(rng, {30: 80, 250: -60, 500: 40, 700: -60}),
    }.items():
        table.to_csv(HERE / f"{name}.csv", index=False, float_format="%g")
