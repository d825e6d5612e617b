from contextlib import ExitStack

import pytest

from cender.cli.gpus import claim_gpus
from cender.config import load_config
from tests.training.fake_driver import OLD_DRIVER, PASCAL, TURING, install_gpus


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Start a job on a machine with so many GPUs. Return its device, and a function to end it."""
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with ExitStack() as jobs:

        def start(gpus, driver_error=None, **settings):
            cards = [TURING] * gpus if isinstance(gpus, int) else gpus
            install_gpus(monkeypatch, *cards, driver_error=driver_error)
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


def test_no_job_is_sent_to_a_gpu_that_pytorch_cannot_use(start):
    assert [start([TURING, PASCAL, TURING])[0] for _ in range(3)] == ["cuda:0", "cuda:2", "cuda:0"]
    assert start(2, OLD_DRIVER)[0] == "auto"


def test_jobs_that_see_other_gpus_do_not_count(start, monkeypatch):
    for visible in ("0,1", "2,3"):
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
        assert start(4)[0] == "cuda:0"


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
