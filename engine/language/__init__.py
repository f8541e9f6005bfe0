"""The model language: text and tables in, a checked `System` out. Private to the engine."""

from data2ld.engine.language import expression
from data2ld.engine.language.parser import parse_expression

__all__ = ["expression", "parse_expression"]
