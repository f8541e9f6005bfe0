"""Fit one data set. The engine keeps no state between calls."""

from data2ld.engine._errors import InputError
from data2ld.engine._model import Model

__all__ = ["InputError", "Model"]
