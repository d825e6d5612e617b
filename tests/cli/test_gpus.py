from contextlib import ExitStack

import pytest
import torch

from cender.cli.gpus import claim_gpus
from cender.config import load_config


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Start a job on a machine with so many GPUs. Return its device, and a function to end it."""
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with ExitStack() as jobs:

        def start(gpus, **settings):
            monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
            job = jobs.enter_context(ExitStack())
            return job.enter_context(claim_gpus(load_config(settings))), job.close

        yield start


def test_a_job_takes_the_least_used_gpu_though_jobs_end_out_of_order(start):
    devices, ends = zip(*[start(2) for _ in range(3)], strict=True)
    assert devices == ("cuda:0", "cuda:1", "cuda:0")
    ends[0]()
    ends[1]()
    assert [start(2)[0] for _ in range(3)] == ["cuda:1", "cuda:0", "cuda:1"]


def test_a_job_with_several_processes_takes_consecutive_free_gpus(start):
    assert [start(5, ddp={"processes": n})[0] for n in (1, 2, 2)] == ["cuda:0", "cuda:1", "cuda:3"]


def test_jobs_that_see_other_gpus_do_not_count(start, monkeypatch):
    for visible in ("0,1", "2,3"):
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
        assert start(2)[0] == "cuda:0"


@pytest.mark.parametrize(
    ("gpus", "settings"),
    [
        (1, {}),
        (2, {"device": "cuda:1"}),
        (2, {"device": "cpu"}),
        (2, {"ddp.processes": 3}),
        (2, {"cluster.workers": 2}),
    ],
)
def test_the_device_stays_if_there_is_nothing_to_choose(start, gpus, settings):
    assert start(gpus, **settings)[0] == settings.get("device", "auto")
