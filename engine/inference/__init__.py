"""From an optimum to standard errors, a status and warnings: what every method ends with."""
