"""A large cluster needs more open files than the usual limit of 1,024."""

import sys

from data2ld.cluster._errors import ClusterError

_FILES_A_WORKER = 4  # three connections to the scheduler, and one more while its code is checked
_OTHER_FILES = 64
_SPARE = 2  # times as many, for clients, and for workers that leave while others come


def allow_files(workers: int) -> None:
    """Raise this process's limit, which its children inherit."""
    if sys.platform == "win32":
        return
    import resource

    needed = _FILES_A_WORKER * workers + _OTHER_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    most = _SPARE * needed if hard == resource.RLIM_INFINITY else hard
    if soft == resource.RLIM_INFINITY:
        return
    for limit in (min(most, _SPARE * needed), needed):  # macOS refuses less than its hard limit says
        try:
            if limit >= needed:
                resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, limit), hard))
                return
        except (OSError, ValueError):
            continue
    allowed = most if most < needed else soft
    raise ClusterError(
        f"{workers:,} workers need {needed:,} open files, and this host allows {allowed:,}. Have the limit "
        f"raised (ulimit -Hn), or ask for at most {(allowed - _OTHER_FILES) // _FILES_A_WORKER:,} workers."
    )
