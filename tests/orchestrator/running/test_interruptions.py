"""The real command, stopped in every way, against an undisturbed run."""

import json
import os
import shlex
import signal
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from data2ld.orchestrator import cancel, resume, run, status
from data2ld.storage import StoreError


def held_run(lab, workers=2):
    """A submitter that has saved some fits, and cannot finish until the gate opens."""
    path = lab.scripted({30: "wait"}, replicates=31, method=["data2ld", "mine"])
    process = lab.start("submit", path, "--store", lab.store, "--workers", workers)
    lab.wait_for(lambda: lab.waiting_pids() and lab.done())
    return process


def assert_resume_mends(lab, client):
    assert not status(lab.store).running
    before = lab.load()
    lab.gate.touch()
    assert resume(lab.store, client).counts["ok"] == 62
    lab.assert_kept(before)
    undisturbed = lab.folder.parent / "held run, undisturbed"  # the same for every test
    if not (undisturbed / "summary").exists():
        run(lab.folder / "campaign.toml", undisturbed, client)
    lab.assert_same(lab.store, undisturbed)


def test_ctrl_c_prints_one_line_and_leaves_no_process(lab, client):
    process = held_run(lab)
    family = psutil.Process(process.pid).children(recursive=True)
    listening = [c for member in family for c in member.net_connections() if c.status == psutil.CONN_LISTEN]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
    assert status(lab.store).running
    assert lab.load().estimate.notnull().any()
    with pytest.raises(StoreError, match="locked"):
        resume(lab.store)
    os.killpg(process.pid, signal.SIGINT)
    _, [line] = lab.finish(process, 130)
    assert line.endswith(f"data2ld resume {shlex.quote(lab.store)}")
    lab.wait_until_gone(family)
    assert (status(lab.store).state, lab.done() > 0) == ("stopped", True)
    assert_resume_mends(lab, client)


@pytest.mark.slow
def test_a_kill_costs_only_the_last_seconds_of_work(lab):
    """Counted in fits that sleep 50 ms, so that a busy machine can only make the loss smaller."""
    path = lab.scripted(dict.fromkeys(range(400), "wait"), pause=0.05, replicates=400)
    lab.gate.touch()  # so each fit only signs in
    process = lab.start("submit", path, "--store", lab.store, "--workers", 1)
    lab.wait_for(lambda: len(lab.waiting_pids()) >= 150)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    lost = len(lab.waiting_pids()) - lab.done()
    print(f"{lost} fits were lost")
    assert 0 <= lost <= 4 / 0.05


@pytest.mark.slow
def test_a_lost_scheduler_is_reported_and_mended(lab, client):
    process = held_run(lab)
    lab.cluster_of(process)[0].kill()
    _, [cause, fix] = lab.finish(process, 1)
    assert "scheduler was lost" in cause
    assert "data2ld resume" in fix
    assert "scheduler was lost" in str(status(lab.store))
    assert_resume_mends(lab, client)


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_is_reported_and_mended(lab, client):
    process = held_run(lab, workers=1)
    Path(lab.store, "estimate/c.1.0.0.0.0.partial").symlink_to("/dev/full")
    lab.gate.touch()
    _, [cause, fix] = lab.finish(process, 1)
    assert "No space left on device" in cause
    assert "data2ld resume" in fix
    assert lab.done() < 62
    assert_resume_mends(lab, client)


@pytest.mark.slow
def test_a_fit_whose_processes_are_killed_from_outside_is_not_blamed(lab):
    process = held_run(lab, workers=1)
    for count, victim in enumerate(["child", "child", "child", "worker"], start=1):
        child = psutil.Process(lab.wait_for(lambda count=count: lab.waiting_pids()[count - 1 :])[-1])
        (child if victim == "child" else child.parent()).kill()
        lab.wait_until_gone([child])
    lab.gate.touch()
    lab.finish(process)
    assert status(lab.store).counts["ok"] == 62


@pytest.mark.slow
def test_a_detached_run_can_be_followed_and_cancelled_on_a_shared_cluster(lab, client):
    path = lab.scripted({30: "wait"}, replicates=31, method=["data2ld", "mine"])
    launcher = lab.start(
        "submit", path, "--store", lab.store, "--detach", "--scheduler", client.scheduler.address
    )
    try:
        assert "running" in lab.finish(launcher)[0]
        with suppress(ProcessLookupError):
            os.killpg(launcher.pid, signal.SIGHUP)  # as when the terminal closes
        lab.wait_for(lambda: lab.waiting_pids() and lab.done())
        stuck = psutil.Process(lab.waiting_pids()[0])
        found = json.loads(lab.command("status", lab.store, "--json")[0])
        assert (found["running"], found["total"], found["workers"]) == (True, 62, 2)
        assert "decay: running" in lab.command("status")[0]
        assert "decay: stopped" in lab.command("cancel", lab.store)[0]
    finally:
        cancel(lab.store)
    lab.wait_until_gone([stuck])  # the cluster has its thread back
    assert_resume_mends(lab, client)
