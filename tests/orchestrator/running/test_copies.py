"""Stores that are copied, moved or deleted while the real command writes to them."""

import os
import shutil
import signal
from pathlib import Path

import pytest

from data2ld.orchestrator import resume, run, status, summarise
from data2ld.storage import StoreError

pytestmark = pytest.mark.slow


@pytest.fixture
def held(lab, client):
    """A submitter that has saved some fits, and cannot finish until the gate opens."""
    path = lab.scripted({30: "wait"}, replicates=31)
    process = lab.start("submit", path, "--store", lab.store, "--scheduler", client.scheduler.address)
    lab.wait_for(lambda: lab.waiting_pids() and lab.done())
    return process


def test_a_suspended_run_leaves_alone_the_corrected_campaign_that_has_its_name(lab, client, held):
    def files():
        return {path: path.read_bytes() for path in Path(lab.store).rglob("*") if path.is_file()}

    os.kill(held.pid, signal.SIGSTOP)
    moved = lab.folder / "moved"
    os.rename(lab.store, moved)
    saved = status(moved).done
    lab.gate.touch()
    run(lab.campaign(replicates=31, seed=2), lab.store, client)
    corrected = files()
    os.kill(held.pid, signal.SIGCONT)
    _, [cause, fix] = lab.finish(held, 1)
    assert "was deleted, moved or taken over" in cause
    assert "data2ld resume" in fix
    assert files() == corrected
    assert status(moved).done == saved
    assert resume(moved, client).counts["ok"] == 31


def test_a_copy_whose_estimates_are_older_than_its_statuses_is_reported_and_mended(lab, client, held):
    copy = lab.folder / "backup"
    shutil.copytree(
        Path(lab.store, "estimate"), copy / "estimate", ignore=shutil.ignore_patterns("*.partial")
    )
    lab.gate.touch()
    lab.finish(held)
    shutil.copytree(
        lab.store, copy, ignore=lambda at, _: ["estimate"] * (at == lab.store), dirs_exist_ok=True
    )
    found = status(copy)
    assert (found.state, "estimate/c." in found.problem) == ("damaged", True)
    with pytest.raises(StoreError, match="damaged"):
        summarise(copy)
    assert resume(copy, client).state == "complete"
    lab.assert_same(copy, lab.store)
