"""Real workers that fail, leak, cannot load a method or freeze. No sound fit is stored as failed."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

from data2ld.engine import InputError
from data2ld.orchestrator import Campaign, CampaignError, resume, run, status
from data2ld.orchestrator.running import flights, tasks
from data2ld.orchestrator.running.crew import Crew
from data2ld.orchestrator.sources.cell import Cell


class Nodes:
    """A scheduler, and workers of Dask's own."""

    def __init__(self, lab, client):
        self.lab, self.client = lab, client

    def add(self, ailment="none"):
        """The worker's address and process."""
        before = set(self.client.nthreads())
        command = [sys.executable, "-P", "-m", "dask", "worker", self.client.scheduler.address, "--no-nanny"]
        command += ["--nthreads=1", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard"]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "start_new_session": True}
        self.lab.processes.append(subprocess.Popen(command, env=os.environ | {"AILMENT": ailment}, **options))
        return self.lab.wait_for(lambda: set(self.client.nthreads()) - before).pop(), self.lab.processes[-1]


@pytest.fixture
def nodes(lab):
    options = {"n_workers": 0, "processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(protocol="tcp://", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield Nodes(lab, client)
        lab.close()


def ailing(lab, replicates, **settings):
    shutil.copy(Path(__file__).with_name("ailing.py"), lab.folder)
    table = "".join(f"{key} = {value!r}\n" for key, value in settings.items())
    return lab.campaign(replicates, ["mine"], more=f'[methods.mine]\nuse = "ailing:Ailing"\n{table}')


def assert_only_the_hard_data_sets_failed(lab):
    campaign, fits = Campaign.load(lab.folder / "campaign.toml"), lab.load().squeeze()
    cell = Cell(campaign, next(campaign.cells()))
    draws = np.array([np.random.default_rng(cell.seed("mine", r)).random() for r in fits.replicate.values])
    np.testing.assert_array_equal(fits.estimate, np.where(draws < 0.05, np.nan, draws))
    assert set(fits.message.values[draws < 0.05]) == {"ValueError: this data set is too hard"}


@pytest.mark.slow
def test_workers_that_fail_or_cannot_set_up_are_retired_and_named(lab, nodes, capsys):
    bad = [nodes.add(ailment)[0] for ailment in ("bad disk", "bad disk", "no library")]
    good, _ = nodes.add()
    assert run(ailing(lab, 400, pause=0.03), lab.store, nodes.client).complete
    assert_only_the_hard_data_sets_failed(lab)
    log = capsys.readouterr().err
    assert all(address in log for address in bad), log
    retired = [f"{address} is retired" in log for address in bad]
    assert any(retired[:2]) and retired[2], log  # the run may end before the second has had its two chances
    assert ("Input/output error" in log, "libfit.so" in log, good in log) == (True, True, False)
    assert not any(b"127.0.0.1" in path.read_bytes() for path in Path(lab.store).rglob("*") if path.is_file())


@pytest.mark.slow
def test_a_frozen_worker_does_not_hold_up_the_end(lab, nodes, capsys, monkeypatch):
    monkeypatch.setattr(flights, "_PATIENCE_SECONDS", 3)
    monkeypatch.setattr("data2ld.cluster._code._ANSWER_SECONDS", 1)
    (address, frozen), _ = nodes.add(), nodes.add()
    frozen.send_signal(signal.SIGSTOP)
    assert run(ailing(lab, 60), lab.store, nodes.client).complete
    assert_only_the_hard_data_sets_failed(lab)
    assert f"{address} is slow or frozen" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the method limits its addresses as Linux allows")
def test_a_method_that_leaks_gets_new_processes(lab, capsys):
    assert run(ailing(lab, 100, leak=40), lab.store, workers=1).complete
    assert_only_the_hard_data_sets_failed(lab)
    assert "MemoryError" in capsys.readouterr().err


@pytest.mark.slow
def test_a_campaign_that_only_raises_stops_early_and_so_does_one_that_begins_to(lab, client):
    needed = lab.folder / "table.dat"
    path = ailing(lab, 100_000, needs=str(needed), pause=0.01)
    with pytest.raises(
        CampaignError, match=r"first \d{3} fits all failed.*mine: FileNotFoundError.*table\.dat"
    ):
        run(path, lab.store, client)
    assert (lab.done(), "FileNotFoundError" in status(lab.store).problem) == (0, True)
    needed.touch()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(resume, lab.store, client)
        lab.wait_for(lab.done)
        needed.unlink()
        with pytest.raises(CampaignError, match=r"No worker is left.*fitted before: FileNotFoundError"):
            running.result()
    with pytest.raises(CampaignError, match="No worker is left"):
        resume(lab.store, client)
    assert not any("FileNotFound" in group.message for group in status(lab.store).failures)


@pytest.mark.slow
def test_an_import_that_hangs_has_a_limit(lab, monkeypatch):
    monkeypatch.setenv("AILMENT", "hung import")
    monkeypatch.setattr(tasks, "LOAD_SECONDS", 0.5)
    with pytest.raises(InputError, match=r"methods\.mine: loading it had not ended after 0\.5 s"):
        run(ailing(lab, 5), lab.store)


def test_a_leak_retires_no_worker_and_a_node_that_fails_now_and_then_is_retired():
    def retired(spoilt_every):
        crew = Crew()
        crew.update({f"tls://node:{port}": 1 for port in range(len(spoilt_every))})
        for fits in range(1, 3000):
            for worker, every in zip(crew.present.values(), spoilt_every, strict=True):
                crew.credit(worker, "mine", 1)
                if fits % every == 0:
                    crew.blame(worker, f"child {fits}", "mine", "OSError")
        return [bool(worker.retired) for worker in crew.present.values()]

    assert retired([40, 45, 60, 100]) == [False] * 4
    assert retired([10**6, 10**6, 10**6, 20]) == [False, False, False, True]
