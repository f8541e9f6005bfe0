"""Private to the engine."""
