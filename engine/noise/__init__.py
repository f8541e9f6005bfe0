"""The kinds of noise, each defined once for fitting, simulation and the bound."""
