"""Stores on S3, against moto on loopback."""

import gc
import os
import signal
import socket
import subprocess
import sys
import warnings

import psutil
import pytest

from data2ld.orchestrator import resume, run, status
from data2ld.storage import StoreError, open_summary
from data2ld.storage._locate import files_at

pytestmark = pytest.mark.services


@pytest.fixture
def bucket(lab, monkeypatch):
    import s3fs

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            lab.wait_for(psutil.Process(server.pid).net_connections)
            s3fs.S3FileSystem().call_s3("create_bucket", Bucket="studies")
            yield "s3://studies"
        finally:
            with warnings.catch_warnings(action="ignore", category=ResourceWarning):
                s3fs.S3FileSystem.clear_instance_cache()  # Zarr never closes the sessions that it opens
                gc.collect()
            server.kill()


def test_a_campaign_is_killed_resumed_and_grown_on_s3(lab, bucket, client):
    lab.store = f"{bucket}/year 1/decay.zarr"
    keys = {"script": {30: "wait"}, "method": ["data2ld", "mine"]}
    process = lab.start("submit", lab.scripted(replicates=31, **keys), "--store", lab.store, "--workers", 2)
    lab.wait_for(lambda: lab.waiting_pids() and lab.done() > 31)
    assert status(lab.store).running
    with pytest.raises(StoreError, match="locked"):
        resume(lab.store)
    os.killpg(process.pid, signal.SIGKILL)
    before = lab.load()
    lab.gate.touch()
    assert lab.command("resume", lab.store, "--workers", 1)[1] == []
    lab.assert_kept(before)

    grown = lab.scripted(replicates=35, sigma=[0.05, 0.1], **keys)
    run(grown, lab.store, client)
    run(grown, lab.folder / "local", client)
    lab.assert_same(lab.store, lab.folder / "local")
    assert open_summary(lab.store).n_ok.sum() == 140
    assert not status(lab.store).running
    text, errors = lab.command("summary", lab.store)
    assert ("140 fits, all ok" in text, errors) == (True, [])

    for store, message in ((f"{bucket}/year 1", "left alone"), ("s3://absent/name", "bucket")):
        with pytest.raises(StoreError, match=message):
            run(grown, store)


def test_a_writer_that_slept_past_its_lease_cannot_overwrite_its_successor(bucket, monkeypatch):
    sleeper, successor = files_at(f"{bucket}/a"), files_at(f"{bucket}/a")
    monkeypatch.setattr("data2ld.storage._s3._RENEW_SECONDS", 1000)
    assert sleeper.lock()
    sleeper.put({"chunk": b"old"})
    with monkeypatch.context() as patch:
        patch.setattr("data2ld.storage._s3.LEASE_SECONDS", 1)
        assert successor.lock()
    successor.get("chunk")
    successor.put({"chunk": b"new"})
    with pytest.raises(StoreError, match="taken over"):
        sleeper.put({"chunk": b"stale"})
    sleeper.unlock()
    assert (successor.get("chunk"), successor.is_locked()) == (b"new", True)
    successor.unlock()
    assert not successor.is_locked()
