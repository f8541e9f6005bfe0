"""The exact solution of the equations, to a tolerance, with its derivatives."""
