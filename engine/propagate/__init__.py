"""The exact solution of the equations: for NLS, SA, simulation, forecasts and checks."""
