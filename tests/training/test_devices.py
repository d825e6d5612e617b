import logging
from dataclasses import replace

import pytest
import torch
import yaml
from pytorch_lightning.plugins import MixedPrecision
from torch.torch_version import TorchVersion

import cender
from cender import CenderError
from cender.core.errors import DivergenceError
from cender.execution import worker
from cender.training import devices
from cender.training.devices import describe_device, list_devices, resolve_device
from cender.training.hardware import Hardware
from tests.helpers import small_animal
from tests.training.fake_driver import OLD_DRIVER, PASCAL, TURING, install_gpus
from tests.training.spies import Line, fit_line

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def unwarned():
    devices._warn_of_unused_gpu.cache_clear()


def assert_falls_back(caplog, reason):
    assert [resolve_device("auto") for _ in range(2)] == [CPU, CPU]
    (line,) = caplog.messages
    assert reason in line and "install a PyTorch" in line and "\n" not in line
    for name in ("cuda", "cuda:0"):
        with pytest.raises(CenderError, match=rf"{reason}.*install a PyTorch.*device=cpu"):
            resolve_device(name)


@pytest.mark.parametrize("only_counts", [True, False])
def test_an_old_driver_gives_the_cpu_and_one_line(monkeypatch, caplog, only_counts):
    install_gpus(monkeypatch, TURING, driver_error=OLD_DRIVER)
    monkeypatch.setenv("PYTORCH_NVML_BASED_CUDA_CHECK", str(int(only_counts)))
    assert (torch.cuda.device_count(), torch.cuda.is_available()) == (1, only_counts)
    assert_falls_back(caplog, "driver on your system is too old")


@pytest.mark.parametrize(("card", "age"), [(PASCAL, "old"), ((7, 0), "old"), ((10, 0), "new")])
def test_a_card_without_kernels_gives_the_cpu_and_one_line(monkeypatch, caplog, recwarn, card, age):
    install_gpus(monkeypatch, card)
    assert_falls_back(caplog, f"is too {age} for PyTorch")
    assert not recwarn


@pytest.mark.parametrize("card", [TURING, (8, 9), (9, 0), (13, 0)])
def test_a_card_may_be_later_than_its_kernels(monkeypatch, caplog, card):
    install_gpus(monkeypatch, card)
    assert describe_device(resolve_device("auto")) == "cuda:0 (Card 0)"
    assert not caplog.text


def test_a_pytorch_without_cuda_is_named_only_beside_nvidias_driver(monkeypatch, caplog):
    install_gpus(monkeypatch)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    monkeypatch.setattr("shutil.which", lambda name: None)
    assert resolve_device("auto") == CPU and not caplog.text
    monkeypatch.setattr("shutil.which", lambda name: f"{name}.exe")
    assert resolve_device("cpu") == CPU and not caplog.text
    assert_falls_back(caplog, "built without CUDA")


def test_an_old_card_beside_a_good_one_is_passed_over(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(worker, "_claimed_gpu", worker.claim_gpu)
    install_gpus(monkeypatch, PASCAL, TURING, PASCAL)
    assert str(resolve_device("auto")) == str(worker.worker_device("auto")) == "cuda:1"
    with pytest.raises(CenderError, match=r"Card 2 .* too old"):
        list_devices(torch.device("cuda:1"), 2)


def test_the_cpu_trains_beside_an_old_driver_and_is_named_once(monkeypatch, tmp_path, caplog):
    install_gpus(monkeypatch, TURING, driver_error=OLD_DRIVER)
    caplog.set_level(logging.INFO, "cender")
    brief = {"tracker.training": {"copies": 2, "epochs": 1}, "trainer.accelerator": "auto"}
    cender.train(small_animal()[1], out=tmp_path, **brief)
    recorded = yaml.safe_load((tmp_path / "model.yaml").read_text("utf-8"))["devices"]
    assert recorded == [describe_device(CPU)]
    assert caplog.text.count("too old") == caplog.text.count(f"Using {recorded[0]}") == 1
    assert torch.cuda.device_count() == 1  # it was hidden for the training alone


@pytest.mark.parametrize(("version", "trains"), [("2.9.1", True), ("2.13.0", False)])
def test_a_fused_step_that_ignores_overflow_is_left_to_the_scaler(
    workspace, monkeypatch, version, trains
):
    """The kernel is made to behave as on MPS before 2.13. Later releases are trusted with it."""
    kernel, ignored = torch._fused_adam_, {"grad_scale": None, "found_inf": None}
    monkeypatch.setattr(torch, "_fused_adam_", lambda *a, **k: kernel(*a, **k | ignored))
    with monkeypatch.context() as release:
        release.setattr(torch, "__version__", TorchVersion(version))
        on_mps = devices.fused_step_ignores_overflow(torch.device("mps"))
    monkeypatch.setattr("cender.training.module.fused_step_ignores_overflow", lambda _: on_mps)
    monkeypatch.setattr(
        Line, "configure_optimizers", lambda s: torch.optim.Adam(s.parameters(), 0.1, fused=True)
    )
    overflowing = torch.amp.GradScaler("cpu", init_scale=2.0**127, backoff_factor=2.0**-100)
    options = {"precision": None, "plugins": MixedPrecision("16-mixed", "cpu", overflowing)}
    context = replace(workspace, hardware=Hardware(CPU, options=options))
    if trains:
        assert fit_line(context).weight > 0
    else:
        with pytest.raises(DivergenceError):
            fit_line(context)
