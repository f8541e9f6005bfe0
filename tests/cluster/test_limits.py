"""The limit on open files, and a Dask that lacks what we lean on."""

import subprocess
import sys

import distributed
import pytest

from data2ld import cluster
from data2ld.cluster._dask import require_dask

SCRIPT = """
import os, resource, sys
from data2ld import cluster
soft, hard = map(int, sys.argv[1:])
resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
try:
    with cluster.connect(12) as client:
        print(len(client.run(os.getpid)))
except cluster.ClusterError as error:
    print(error)
"""


def start_twelve_workers(soft, hard):
    command = [sys.executable, "-P", "-c", SCRIPT, str(soft), str(hard)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout.strip()


@pytest.mark.slow
def test_a_cluster_raises_its_limit_on_open_files_or_says_that_it_cannot():
    assert start_twelve_workers(soft=32, hard=112) == "12"
    assert "allows 100. Have the limit raised (ulimit -Hn), or ask for at most 9" in start_twelve_workers(
        32, 100
    )


def test_a_dask_whose_http_server_we_could_not_turn_off_is_refused(monkeypatch):
    require_dask()
    monkeypatch.delattr(distributed.node.ServerNode, "start_http_server")
    with pytest.raises(cluster.ClusterError, match=r"distributed, which lacks Scheduler\.start_http_server"):
        require_dask()
