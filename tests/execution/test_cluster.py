import os
import shutil
import socket
import subprocess
import sys

import pytest

import cender
from cender import CenderError
from cender.execution import cluster, worker
from cender.io.manifests import read_manifest
from tests.helpers import IN_CHUNKS, KILL, VOXEL, small_animal, tables_in
from tests.training.fake_driver import TURING, install_gpus

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")


@pytest.fixture(scope="module")
def scheduler():
    """Two worker processes on this machine, as a user might start them."""
    with (
        cluster._local_cluster(2) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


def on(scheduler):
    return {"cluster.address": scheduler.scheduler.address, **IN_CHUNKS}


def test_a_worker_killed_at_its_work_changes_no_result(
    tiny, unbroken, scheduler, tmp_path, monkeypatch
):
    pids, finished, killed = scheduler.run(os.getpid), cluster.ClusterRunner._wait_for_any, []

    def killing(runner, futures):
        while not killed:
            busy = [address for address, tasks in scheduler.processing().items() if tasks]
            if busy:
                os.kill(pids[busy[0]], KILL)
                killed.append(busy[0])
        return finished(runner, futures)

    monkeypatch.setattr(cluster.ClusterRunner, "_wait_for_any", killing)
    cender.run(tiny, out=tmp_path, **on(scheduler))
    assert killed[0] not in scheduler.nthreads()
    assert tables_in(tmp_path) == tables_in(unbroken)
    assert (tmp_path / "report.html").read_bytes() == (unbroken / "report.html").read_bytes()
    theirs, ours = (read_manifest(folder / "results.yaml") for folder in (tmp_path, unbroken))
    assert theirs["devices"] == ours["devices"]


def test_a_batch_shares_the_workers_and_outlives_a_bad_recording(
    tiny, unbroken, scheduler, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)  # not the workers' folder
    paths = [shutil.copy(tiny, "a.tif"), "lost.tif", shutil.copy(tiny, "b.tif")]
    with pytest.raises(CenderError, match=r"1 of 3 recordings failed: lost\.tif"):
        cender.run(paths, out="r", **on(scheduler))
    assert [tables_in(tmp_path / "r" / name) for name in "ab"] == [tables_in(unbroken)] * 2


def test_a_workers_error_and_warnings_reach_the_user(tiny, scheduler, monkeypatch, caplog):
    with pytest.raises(CenderError, match="in µm, not pixels"):
        cender.detect(tiny, head={"region": [400, 0, 500, 50]}, **on(scheduler))
    cender.run(tiny, preset="paper", tracker={"assignment": "shape"}, **on(scheduler))
    assert f"{tiny}: The shape model needs" in caplog.text
    monkeypatch.setattr(cluster, "__version__", "0.0.1")
    with pytest.raises(CenderError, match=r"install 0\.0\.1 on all"):
        cender.detect(tiny, **on(scheduler))


def test_a_script_without_a_main_guard_can_start_workers(tiny, unbroken, tmp_path):
    settings = {"cluster.workers": 1, "progress": False, **IN_CHUNKS}
    call = f"cender.run({str(tiny)!r}, out='r', **{settings})"
    (tmp_path / "script.py").write_text(f"import cender\nprint('started')\n{call}\n")
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"started\n", b"")
    assert tables_in(tmp_path / "r") == tables_in(unbroken)


def test_what_a_cluster_cannot_do_is_named(tiny, scheduler):
    with pytest.raises(CenderError, match="give it as a file"):
        cender.detect(small_animal()[0], voxel_size=VOXEL, **on(scheduler))
    with pytest.raises(CenderError, match="not both"):
        cender.detect(tiny, cluster={"workers": 2}, **on(scheduler))
    quick = {"distributed.comm.timeouts.connect": "0.2s"}
    with socket.socket() as deaf, sys.modules["dask"].config.set(quick):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(CenderError, match="No Dask scheduler answers"):
            cender.detect(tiny, cluster={"address": f"tcp://127.0.0.1:{deaf.getsockname()[1]}"})


def test_without_dask_the_error_says_what_to_install(tiny, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(CenderError, match=r'pip install "\.\[dask\]"'):
        cender.detect(tiny, cluster={"workers": 2})


def test_each_worker_takes_its_own_gpu_and_a_successor_takes_a_freed_one(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    claims = [worker.claim_gpu(3) for _ in range(4)]
    assert [gpu for gpu, _ in claims] == [0, 1, 2, 0]
    claims[1][1].release()
    install_gpus(monkeypatch, *[TURING] * 3)
    monkeypatch.setattr(worker, "_claimed_gpu", worker.claim_gpu)
    assert [str(worker.worker_device(name)) for name in ("auto", "cuda:2", "cpu")] == [
        "cuda:1",
        "cuda:2",
        "cpu",
    ]
