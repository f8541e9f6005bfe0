"""Refuse a name that is unknown, or listed twice."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager

from data2ld.engine import InputError
from data2ld.engine.internal import shorten, suggest


def check_known(names: Iterable[str], valid: Collection[str], place: str, kind: str) -> None:
    for name in names:
        if name not in valid:
            raise InputError(f"{place}: {shorten(name)!r} is not {kind}. {suggest(shorten(name), valid)}")


def check_distinct(names: Iterable[str], place: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{place}: {shorten(name)!r} is listed more than once. Keep one.")


@contextmanager
def within(table: str) -> Iterator[None]:
    """Say in which table, if any, a mistake was met."""
    try:
        yield
    except InputError as error:
        raise InputError(f"in [{table}], {error}" if table else str(error)) from None
