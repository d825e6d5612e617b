import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytorch_lightning.callbacks import Callback, EarlyStopping, LambdaCallback
from pytorch_lightning.utilities import rank_zero_only

from cender import CenderError
from cender.training.data import Examples, Rows, VolumeBatch, VolumeDataModule
from cender.training.devices import resolve_device, trainer_options
from cender.training.fit import fit
from cender.training.hardware import Hardware
from tests.training.fake_driver import TURING, install_gpus
from tests.training.spies import Line, fit_line

CPU = torch.device("cpu")


def weights_logged(context):
    files = sorted(context.logs.glob("line/*/metrics.csv"))
    return pd.concat(map(pd.read_csv, files))["validation/weight"].dropna().tolist()


@pytest.mark.parametrize(
    ("scores", "best"), [((0, 1, 0, -1), 1), ((1, 0, 1, 0), 2), ((3, 2, 1), 0)]
)
def test_every_epoch_is_logged_and_the_last_of_the_best_is_kept(workspace, scores, best):
    line, weights = fit_line(workspace, scores=scores), weights_logged(workspace)
    assert len(set(weights)) == len(scores)
    assert line.weight.item() == line.scores["weight"] == pytest.approx(weights[best])


@pytest.mark.parametrize(("final", "is_kept"), [(0, False), (1, True)])
def test_final_weights_that_were_not_validated_are_scored_before_they_are_kept(
    workspace, monkeypatch, final, is_kept
):
    monkeypatch.setattr(
        Line, "planned_score", lambda self: 1 if self.trainer.state.fn == "fit" else final
    )
    rarely = replace(workspace, hardware=Hardware(CPU, options={"check_val_every_n_epoch": 2}))
    line, (validated,) = fit_line(rarely, scores=range(3)), weights_logged(rarely)
    assert (line.weight.item() != pytest.approx(validated)) == is_kept
    assert line.scores["weight"] == pytest.approx(line.weight.item())


def test_weights_that_a_callback_sets_at_the_end_can_be_kept(workspace):
    averaging = LambdaCallback(on_train_end=lambda _, module: module.weight.data.fill_(42))
    assert fit_line(workspace, averaging, scores=(0, 0)).weight.item() == 42


def test_a_callback_whose_state_needs_code_to_load_costs_no_training(workspace, caplog):
    class Mean(Callback):
        def state_dict(self):
            return {"mean": np.mean([1.0])}

    assert fit_line(workspace, Mean()).scores["planned"] == 1
    assert caplog.text.count("state is not plain values") == 1


def test_a_key_that_is_not_logged_gives_one_line_and_leaves_nothing_to_resume(workspace):
    stop = {"_target_": "pytorch_lightning.callbacks.EarlyStopping", "monitor": "val_loss"}
    with pytest.raises(CenderError, match=r"val_loss.*validation/score"):
        fit_line(replace(workspace, callbacks=[stop]))
    assert not list(workspace.checkpoints.iterdir())


def test_a_trial_run_says_that_it_has_trained_nothing(workspace, caplog):
    fit_line(replace(workspace, hardware=Hardware(CPU, options={"fast_dev_run": True})))
    assert "untrained" in caplog.text


def test_a_number_of_steps_replaces_the_number_of_epochs(workspace):
    line, longer = Line(scores=range(9)), Hardware(CPU, options={"max_steps": 6})
    fit(
        line,
        Examples(Rows(np.zeros(2, "f4")), 1, [VolumeBatch()]),
        1,
        replace(workspace, hardware=longer),
    )
    assert len(weights_logged(workspace)) == 3


def test_a_moved_training_still_knows_its_best_epoch(workspace, tmp_path):
    with pytest.raises(ValueError, match="two"):
        fit_line(workspace, fault="error")
    shutil.move(workspace.checkpoints, tmp_path / "moved")
    line = fit_line(replace(workspace, checkpoints=tmp_path / "moved"))
    weights = weights_logged(workspace)
    assert (len(weights), line.weight.item()) == (4, pytest.approx(weights[1]))


def test_a_training_that_stopped_early_stays_stopped_when_resumed(workspace):
    for _ in range(2):
        line = fit_line(
            workspace, EarlyStopping("validation/score", 0, 1, mode="max"), scores=(1, 0, 5)
        )
        assert line.scores["planned"] == 1


def test_divergence_is_named_before_validation_meets_it(workspace):
    with pytest.raises(CenderError, match="line's training diverged"):
        fit_line(workspace, fault="nan")


def test_one_task_among_a_clusters_many_trains_alone_and_logs(workspace, monkeypatch):
    for name, value in {"SLURM_PROCID": "1", "SLURM_NTASKS": "4", "SLURM_JOB_NAME": "a"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # as on import
    fit_line(workspace)
    assert len(weights_logged(workspace)) == 4


@given(st.integers(2, 300), st.integers(2, 64))
def test_an_epoch_has_each_row_once_in_batches_of_nearly_one_size(rows, batch_size):
    data = VolumeDataModule()
    data.examples = Examples(Rows(np.arange(rows)), batch_size)
    batches = [batch[0].tolist() for batch in data.train_dataloader()]
    assert sorted(row for batch in batches for row in batch) == list(range(rows))
    assert max(map(len, batches)) - min(map(len, batches)) <= 1


@pytest.mark.parametrize(
    ("options", "processes", "message"),
    [
        ({"max_epoch": 3}, 1, "did you mean trainer.max_epochs"),
        ({"logger": False}, 1, "give it as logger._target_"),
        ({"precision": "best"}, 1, "not valid: Precision 'best'"),
        ({"devices": 2}, 2, "both count processes"),
    ],
)
def test_a_bad_option_of_the_trainer_is_named(options, processes, message):
    with pytest.raises(CenderError, match=message):
        Hardware(CPU, processes, options).is_first_process()


@pytest.mark.parametrize(
    ("cuda", "mps", "chosen"), [(2, True, "cuda"), (0, True, "mps"), (0, False, "cpu")]
)
def test_auto_prefers_a_gpu_with_mixed_precision(monkeypatch, cuda, mps, chosen):
    install_gpus(monkeypatch, *[TURING] * cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    options = trainer_options(resolve_device("auto"))
    assert options["accelerator"] == chosen
    assert (options["precision"] == "16-mixed") == (chosen != "cpu")
    with pytest.raises(CenderError, match="no cuda:2 device"):
        resolve_device("cuda:2")
