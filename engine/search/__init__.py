"""The search for the best optimum of the exact objective, and for its rivals."""
