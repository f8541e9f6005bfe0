"""The entries: fit one data set, or a batch of them."""
