"""What every layer shares: errors, limits, statuses, text and the checking of tables."""
