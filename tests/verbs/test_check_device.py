from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest

import cender
from cender import CenderError
from cender.cli.main import main
from cender.store.results import read_results
from tests.training.fake_driver import TURING, install_gpus

verb = import_module("cender.verbs.check_device")


@pytest.mark.slow
def test_without_a_gpu_two_precisions_run_and_agree(tiny, caplog):
    found = cender.check_device(tiny, device="cpu", reading={"volumes": 3}, follow=False)
    assert caplog.text.count("No GPU is in use") == 1
    assert found["reference"].endswith(" float32") and found["checked"].endswith(" bfloat16")
    assert found["agree"] and found["volumes"] == 3
    assert found["neurons"] == {"reference": 42, "checked": 42}
    assert found["centre_distance"] > 0  # so they did round differently


@pytest.fixture
def check_gpu(unbroken, monkeypatch, capsys):
    """Run the command beside a GPU whose results are the CPU's after `spoil`."""
    install_gpus(monkeypatch, TURING)
    right = read_results(unbroken, "recording")

    def check(spoil, *words):
        def answer(source, device, **settings):
            check.source, check.voxel_size = source, settings.get("voxel_size")
            return {"cpu": right, "cuda": spoil(right)}[device]

        monkeypatch.setattr(verb, "detect", answer)
        monkeypatch.setattr(verb, "run", answer)
        return main(["check_device", *(words or ["input=worm.tif"])]), capsys.readouterr().out

    return check


def on_neurons(change):
    return lambda results: replace(results, neurons=change(results.neurons))


def renumber(results):
    traces = results.traces.rename(columns=lambda id: id if id == "t" else 99 - id)
    return replace(results, neurons=results.neurons.eval("id = 99 - id"), traces=traces)


def add_activity(results):
    return replace(results, traces=(results.traces.set_index("t") + 0.1).reset_index())


def test_a_gpu_may_number_the_neurons_otherwise(check_gpu):
    status, printed = check_gpu(renumber)
    assert status == 0 and "cuda:0 (Card 0)" in printed and "They agree." in printed


@pytest.mark.parametrize(
    ("spoil", "verdict"),
    [
        (on_neurons(lambda n: n.query("t != 2")), "same_detections is below 0.95, same_neurons is"),
        (
            on_neurons(lambda n: n.eval("z = z + 0.5")),
            "detection_distance is above 0.3, centre_dis",
        ),
        (on_neurons(lambda n: n.eval("id = id + 20 * (t // 3)")), "disagree: same_ids is below"),
        (add_activity, "disagree: trace_difference is above 0.05. The detections agree"),
        (on_neurons(lambda n: n[:0]), "Only the reference works. No neuron was found"),
    ],
)
def test_a_gpu_that_gives_other_results_fails(check_gpu, spoil, verdict):
    status, printed = check_gpu(spoil)
    assert status == 1 and verdict in printed
    assert ("The detections agree" in printed) == verdict.startswith("disagree:")


def test_the_speeds_are_for_each_volume(check_gpu, monkeypatch):
    monkeypatch.setattr(verb, "perf_counter", iter([0, 6, 18, 20, 20.6, 23.6]).__next__)
    printed = dict(line.split(maxsplit=1) for line in check_gpu(renumber)[1].splitlines())
    assert printed["seconds_per_volume"] == "reference=2.0, checked=0.5"
    assert (printed["speedup"], printed["detection_speedup"]) == ("4.0000", "10.0000")


def test_volumes_are_simulated_without_an_input(check_gpu):
    assert check_gpu(renumber, "reading.volumes=2", "voxel_size=[1,1,3]")[0] == 0
    assert check_gpu.source.shape[:2] == (2, 2) and check_gpu.voxel_size == (1, 1, 3)


def test_a_check_that_would_compare_nothing_is_refused(tiny):
    with pytest.raises(CenderError, match="nothing to compare"):
        cender.check_device(tiny, device="cpu", detector="hessian")
    with pytest.raises(CenderError, match="No neuron was found"):
        cender.check_device(np.zeros((2, 1, 7, 50, 110)), device="cpu", voxel_size=(0.3, 0.3, 1.5))
