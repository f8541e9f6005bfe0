"""Private: from a store of fits to performance measures, and from those to tables."""
