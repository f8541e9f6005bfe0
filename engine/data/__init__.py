"""The data reader: files and arrays in, clean `Observations` out. Private to the engine."""

from data2ld.engine.data.reader import read_data

__all__ = ["read_data"]
