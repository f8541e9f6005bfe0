"""A truth of your own: Michaelis–Menten elimination, x' = −k·x / (1 + x/half_saturation)."""

import numpy as np
from scipy.special import lambertw


class Saturating:
    def simulate(self, cell, rng):
        """`cell` holds the values of the grid and of truth.parameters, and the sampling times."""
        t, limit, dose = cell["times"], cell["half_saturation"], cell["dose"]
        x = limit * lambertw(dose / limit * np.exp(dose / limit - cell["k"] * t)).real
        return {"t": t, "x": x + cell["sigma"] * dose * rng.standard_normal(len(t))}
