"""Campaigns on named clusters: shared on this machine, and on the SLURM that .ci/with-slurm starts."""

import json
from contextlib import suppress

import psutil
import pytest

from data2ld import cluster
from data2ld.orchestrator import cancel, run, status


@pytest.fixture
def name():
    yield "team"
    with suppress(cluster.ClusterError):
        cluster.stop("team")


@pytest.mark.slow
def test_a_short_campaign_does_not_wait_for_a_long_one_on_the_same_worker(lab, name):
    assert "1 of 1 local workers" in lab.command("cluster", "start", name, "--workers", 1)[0]
    endless = lab.scripted(pause=0.05, replicates=100_000)
    lab.command("submit", endless, "--store", lab.store, "--cluster", name, "--detach")
    try:
        lab.wait_for(lab.done)
        short = run(lab.campaign(replicates=100), lab.folder / "short", cluster=name)
        assert short.counts["ok"] == 100
        before = lab.done()
        lab.wait_for(lambda: lab.done() > before)
        found = status(lab.store)
        assert (found.running, found.workers, found.rate > 0, found.seconds_left > 0) == (True, 1, True, True)
        assert json.loads(lab.command("cluster", "status", name, "--json")[0])["workers"] == 1

        lab.command("cluster", "stop", name)
        lab.wait_for(lambda: not status(lab.store).running)
        assert "scheduler was lost" in status(lab.store).problem
        assert lab.done() > before
    finally:
        cancel(lab.store)


@pytest.mark.services
def test_a_campaign_completes_on_slurm_though_a_job_is_cancelled(slurm, lab, name, client):
    cluster.start(name, 2, slurm=cluster.Slurm(walltime="10"))
    path = lab.scripted({30: "wait"}, replicates=31, method=["data2ld", "mine"])
    process = lab.start("submit", path, "--store", lab.store, "--cluster", name)
    stuck = psutil.Process(lab.wait_for(lab.waiting_pids)[0])
    job = stuck.environ()["SLURM_JOB_ID"]
    slurm("scancel", job)
    lab.wait_until_gone([stuck])
    lab.wait_for(lambda: len(cluster.status(name).jobs.keys() - {job}) == 2)
    lab.gate.touch()
    lab.finish(process)
    assert status(lab.store).counts["ok"] == 62
    run(path, lab.folder / "undisturbed", client)
    lab.assert_same(lab.store, lab.folder / "undisturbed")
