"""Workers of a scheduler that someone else started, with other code than the client's."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest
from distributed import LocalCluster

from data2ld import cluster

LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")


@pytest.fixture
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", **options
        ) as plain,
        cluster.connect(address=plain.scheduler_address) as client,
    ):
        yield client


@pytest.fixture
def join(client, tmp_path, until):
    """Add a worker of Dask's own, which looks for modules in `tmp_path` first."""
    with ExitStack() as stack:

        def start():
            before = set(client.nthreads())
            command = [
                sys.executable,
                "-m",
                "dask",
                "worker",
                client.scheduler.address,
                "--no-nanny",
                *LOOPBACK,
            ]
            env = os.environ | {"PYTHONPATH": str(tmp_path)}
            worker = stack.enter_context(subprocess.Popen(command, env=env, cwd=tmp_path))
            stack.callback(worker.kill)
            return until(lambda: set(client.nthreads()) - before).pop()

        yield start


def test_a_worker_that_joins_later_with_other_source_and_scipy_is_refused(client, join, checkout, tmp_path):
    cluster.check_workers(client)
    assert client.submit(cluster.require_code, cluster.fingerprint()).result() is None

    for package in ("cluster", "engine", "orchestrator", "storage"):
        shutil.copytree(
            checkout / package, tmp_path / "data2ld" / package, ignore=shutil.ignore_patterns("*.nb?")
        )
    with (tmp_path / "data2ld" / "engine" / "base" / "errors.py").open("a") as file:
        file.write("EDITED = True\n")
    (tmp_path / "scipy-0.1.dist-info").mkdir()
    (tmp_path / "scipy-0.1.dist-info" / "METADATA").write_text("Name: scipy\nVersion: 0.1\n")
    late = join()

    difference = r"refused: data2ld source is \w+ there and \w+ here; scipy is 0\.1 there and [\d.]+ here\."
    with pytest.raises(cluster.ClusterError, match=difference):
        client.submit(cluster.require_code, cluster.fingerprint(), workers=[late], pure=False).result()
    with pytest.raises(cluster.ClusterError, match=f"{late} is {difference}"):
        cluster.check_workers(client)


def test_a_worker_without_the_package_is_refused(client, join, tmp_path):
    (tmp_path / "data2ld").mkdir()
    (tmp_path / "data2ld" / "__init__.py").write_text("raise ModuleNotFoundError(__name__)")
    late = join()
    with pytest.raises(cluster.ClusterError, match=f"{late} is refused: it cannot import this data2ld"):
        cluster.check_workers(client)
