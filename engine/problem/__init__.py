"""A model bound to its data: what every method starts from."""
