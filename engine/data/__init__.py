"""The data reader: files and arrays in, clean `Observations` out. Private to the engine."""

from data2ld.engine.data.reader import Groups, read_data

__all__ = ["Groups", "read_data"]
