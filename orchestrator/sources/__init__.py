"""Where a campaign's data sets come from."""
