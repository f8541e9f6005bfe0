"""A campaign's file, checked."""
