"""The error of this package."""


class ClusterError(RuntimeError):
    """A cluster cannot be started, reached or trusted. The message gives the cause and the fix."""


def last_line(text: str) -> str:
    """The end of another program's complaint, as part of a one-line message."""
    lines = text.strip().splitlines() or ["it gave no reason"]
    return "".join(c if c.isprintable() else "?" for c in lines[-1].strip()[:300]).rstrip(".")
