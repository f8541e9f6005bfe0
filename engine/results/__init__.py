"""The result of one fit: its views, display and plots."""
