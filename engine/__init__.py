"""Fit one data set. The engine keeps no state between calls."""

from data2ld.engine._errors import InputError

__all__ = ["InputError"]
