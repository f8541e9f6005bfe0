"""The private local cluster, with real processes."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time

import psutil
import pytest
from distributed import Client, Future, default_client
from distributed.utils import silence_logging_cmgr

from data2ld import cluster
from data2ld.cluster._keys import make_keys, security

SCRIPT = """
from data2ld.cluster import connect

try:
    with connect(workers=1) as client:
        def hold_the_gil():
            import ctypes, pathlib
            pathlib.Path("busy").touch()
            ctypes.PyDLL(None).sleep(600)

        print(client.submit(print, "from a task").result() or client.submit(abs, -3).result(), flush=True)
        client.submit(hold_the_gil).result()
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.fixture(scope="module")
def client():
    with cluster.connect(workers=2, preload=["colorsys"]) as client:
        yield client


def family(client):
    supervisor = psutil.Process(client.run_on_scheduler(os.getppid))
    return [supervisor, *supervisor.children(recursive=True)]


def test_each_worker_is_a_process_of_one_thread(client):
    assert list(client.nthreads().values()) == [1, 1]
    assert len(set(client.run(os.getpid).values()) - {os.getpid()}) == 2
    assert set(client.run(os.getenv, "OPENBLAS_NUM_THREADS").values()) == {"1"}
    assert all(client.run(lambda: "colorsys" in sys.modules).values())
    with pytest.raises(ValueError, match="No clients found"):
        default_client()


def test_only_tls_on_loopback_listens(client):
    sockets = [s for process in family(client) for s in process.net_connections()]
    listening = {f"tls://{s.laddr.ip}:{s.laddr.port}" for s in sockets if s.status == psutil.CONN_LISTEN}
    assert listening == {client.scheduler.address, *client.nthreads()}
    assert {s.laddr.ip for s in sockets} == {"127.0.0.1"}


@pytest.mark.parametrize("keys", [None, make_keys()], ids=["none", "of another cluster"])
def test_a_client_without_the_keys_is_refused(client, keys):
    address = client.scheduler.address if keys else client.scheduler.address.replace("tls:", "tcp:")
    with silence_logging_cmgr(100), pytest.raises((OSError, RuntimeError)):
        Client(address, security=keys and security(keys), timeout=0.5, set_as_default=False)
    assert client.submit(abs, -1).result() == 1


def test_a_client_that_trusts_the_scheduler_still_needs_its_key(client):
    stranger = security(make_keys())
    stranger.tls_ca_file = client.security.tls_ca_file
    with silence_logging_cmgr(100), pytest.raises((OSError, RuntimeError)):
        Client(client.scheduler.address, security=stranger, timeout=0.5, set_as_default=False)


def test_a_tls_address_without_keys_says_where_they_come_from(client):
    with (
        pytest.raises(cluster.ClusterError, match="--cluster NAME"),
        cluster.connect(address=client.scheduler.address),
    ):
        pass


@pytest.mark.parametrize(("signum", "blamed"), [(signal.SIGKILL, 1), (signal.SIGTERM, 0)])
def test_a_worker_that_ends_is_replaced_and_its_task_run_again(client, until, tmp_path, signum, blamed):
    def stall_once(path):
        if not path.exists():
            path.write_text(str(os.getpid()))
            time.sleep(600)
        return "done"

    until(lambda: len(client.nthreads()) == 2)
    before, path = set(client.nthreads()), tmp_path / "pid"
    future: Future = client.submit(stall_once, path)
    os.kill(int(until(lambda: path.exists() and path.read_text())), signum)
    assert future.result(60) == "done"
    key = future.key
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.tasks[key].suspicious) == blamed
    until(lambda: len(set(client.nthreads()) - before) == 1)


@pytest.mark.parametrize("signum", [signal.SIGINT, signal.SIGKILL])
def test_a_script_needs_no_guard_hears_nothing_and_leaves_no_orphan(tmp_path, until, alive, signum):
    (tmp_path / "script.py").write_text(SCRIPT)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "script.py"], cwd=tmp_path, start_new_session=True, **pipes
    ) as script:
        try:
            until(lambda: (tmp_path / "busy").exists() or script.poll() is not None)
            descendants = psutil.Process(script.pid).children(recursive=True)
            (os.killpg if signum == signal.SIGINT else os.kill)(script.pid, signum)
            output = script.communicate(timeout=60)
        finally:
            script.kill()
    assert output == ("3\ninterrupted\n" if signum == signal.SIGINT else "3\n", "")
    assert len(descendants) == 3
    until(lambda: not alive(descendants))


def test_a_killed_supervisor_takes_the_rest_along(until, alive, capfd):
    with cluster.connect(workers=1) as client:
        processes = family(client)
        future = client.submit(time.sleep, 600)
        processes[0].kill()
        until(lambda: future.status == "cancelled")
        until(lambda: not alive(processes))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers is 0. Give a whole number from 1"),
        ({"workers": 10**9}, "from 1 to 1,024"),
        ({"workers": 2, "name": "lab"}, "exclude each other"),
        ({"name": "../lab"}, "cannot name a cluster"),
        ({"name": "absent"}, "Start it with: data2ld cluster start absent"),
        ({"address": "nonsense://127.0.0.1:1"}, "tcp://HOST:8786"),
        ({"workers": 1, "preload": ["no_such_module"]}, "did not start: .*No module named 'no_such_module'"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(cluster.ClusterError, match=message) as caught, cluster.connect(**options):
        pass
    assert len(str(caught.value).splitlines()) <= 2


@pytest.mark.slow
def test_an_address_where_no_scheduler_listens():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(cluster.ClusterError, match="cannot be reached"), cluster.connect(address=address):
            pass


def test_a_worker_that_dies_while_it_is_checked_is_not_refused(client, until):
    until(lambda: len(client.nthreads()) == 2)
    pid = next(iter(client.run(os.getpid).values()))
    os.kill(pid, signal.SIGSTOP)
    killer = threading.Timer(0.3, os.kill, (pid, signal.SIGKILL))
    killer.start()
    cluster.check_workers(client)
    killer.join()
    until(lambda: len(client.nthreads()) == 2)
    assert pid not in client.run(os.getpid).values()


def test_ctrl_c_while_the_client_connects_ends_at_once_and_in_silence():
    script = """
import sys
from data2ld.cluster import connect
try:
    with connect(address=sys.argv[1]):
        pass
except KeyboardInterrupt:
    print("interrupted")
"""
    with socket.create_server(("127.0.0.1", 0)) as mute:
        command = [sys.executable, "-c", script, f"tcp://127.0.0.1:{mute.getsockname()[1]}"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
            try:
                with mute.accept()[0]:
                    process.send_signal(signal.SIGINT)
                    assert process.communicate(timeout=30) == ("interrupted\n", "")
            finally:
                process.kill()
