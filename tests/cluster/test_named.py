"""Long-lived local clusters."""

import json
import os
import stat
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from data2ld import cluster


def test_it_outlives_its_starter_and_its_clients_until_stopped(name, alive, until):
    start = f"from data2ld import cluster; print(cluster.start({name!r}, 1))"
    started = subprocess.run([sys.executable, "-c", start], capture_output=True, text=True, timeout=120)
    assert (started.stderr, started.returncode) == ("", 0)
    assert "with 1 of 1 local workers" in started.stdout

    with cluster.connect(name=name) as first, cluster.connect(name=name) as second:
        worker = psutil.Process(first.submit(os.getpid).result())
        assert second.submit(os.getpid, pure=False).result() == worker.pid
    status = json.loads(json.dumps(cluster.status(name).to_dict()))
    assert (status["running"], status["workers"], status["problem"]) == (True, 1, None)
    assert status["address"].startswith("tls://127.0.0.1:")

    folder = Path(status["log"]).parent
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert stat.S_IMODE((folder / "keys.pem").stat().st_mode) == 0o600
    with pytest.raises(cluster.ClusterError, match="running already"):
        cluster.start(name, 1)
    with pytest.raises(cluster.ClusterError, match="Did you mean 'lab'"):
        cluster.status("labs")
    assert cluster.status(name).workers == 1

    processes = [worker.parent(), *worker.parent().children()]
    cluster.stop(name)
    until(lambda: not alive(processes))
    assert str(cluster.status(name)) == "Cluster lab is not running."
    assert not (folder / "keys.pem").exists()
    with pytest.raises(cluster.ClusterError, match="is not running"), cluster.connect(name=name):
        pass
    cluster.stop(name)


def test_after_a_crash_it_says_so_and_starts_again_with_new_keys(name, until):
    keys = Path(cluster.start(name, 1).log).with_name("keys.pem")
    old = keys.read_text()
    with cluster.connect(name=name) as client:
        supervisor = psutil.Process(client.run_on_scheduler(os.getppid))
    supervisor.kill()
    until(lambda: not cluster.status(name).running)
    assert "without being stopped" in str(cluster.status(name))
    assert cluster.start(name, 1, interface="lo" if sys.platform == "linux" else "lo0").workers == 1
    assert keys.read_text() != old


def test_an_unknown_interface_is_refused_before_anything_starts(name):
    with pytest.raises(cluster.ClusterError, match=r"'nowhere0' is no interface.*Choose from"):
        cluster.start(name, interface="nowhere0")
    with pytest.raises(cluster.ClusterError, match="no cluster named"):
        cluster.status(name)
