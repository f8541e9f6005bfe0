import time
from contextlib import suppress

import psutil
import pytest

from data2ld import cluster


@pytest.fixture(scope="session")
def until():
    """Wait for a condition to give something true, and return that."""

    def wait(condition, seconds=60):
        deadline = time.monotonic() + seconds
        while not (value := condition()):
            assert time.monotonic() < deadline, "the condition never held"
            time.sleep(0.05)
        return value

    return wait


@pytest.fixture(scope="session")
def alive():
    """Those of some processes that still run."""

    def keep(processes):
        running = []
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                    running.append(process)
        return running

    return keep


@pytest.fixture
def name(tmp_path, monkeypatch):
    """Of a cluster that is stopped after the test. Its folder's path is one that a shell would mangle."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "it's a $(touch expanded) 100% `state`"))
    monkeypatch.chdir(tmp_path)
    yield "lab"
    with suppress(cluster.ClusterError):
        cluster.stop("lab")
