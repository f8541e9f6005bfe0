"""Campaigns run on the locks, signals and process groups of POSIX. Fitting and reading need none."""

from data2ld.engine.base.errors import InputError


def has_posix() -> bool:
    try:
        import fcntl  # noqa: F401
    except ImportError:
        return False
    return True


def require_posix(what: str) -> None:
    if not has_posix():
        raise InputError(
            f"{what} needs Linux, macOS or WSL. Here you can fit, and read and summarise stores."
        )
