import pandas as pd
import pytest
import torch

from cender import CenderError
from cender.training.devices import resolve_device, trainer_options
from cender.training.fit import fit
from cender.training.module import BestEpochModule


class Climber(BestEpochModule):
    """Its weight rises by 1 an epoch, and it scores best at 2."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))

    def training_step(self, batch):
        self.log("loss", -self.weight.detach(), on_step=False, on_epoch=True, batch_size=1)
        return -self.weight

    def validation_step(self, batch):
        self.track_best(-abs(self.weight.item() - 2), {"weight": self.weight.item()})

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1.0)


def test_the_best_epoch_is_kept_and_every_epoch_is_logged(workspace):
    module = Climber()
    fit(module, "climber", [torch.zeros(4)], [torch.zeros(1)], 4, 4, workspace)
    assert module.weight.item() == module.best_scores["weight"] == 2
    log = pd.read_csv(workspace.logs / "climber/version_0/metrics.csv")
    assert list(log["validation/weight"].dropna()) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("cuda", "mps", "chosen"), [(2, True, "cuda"), (0, True, "mps"), (0, False, "cpu")]
)
def test_auto_prefers_a_gpu_with_mixed_precision(monkeypatch, cuda, mps, chosen):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    options = trainer_options(resolve_device("auto"))
    assert options["accelerator"] == chosen
    assert (options["precision"] == "16-mixed") == (chosen != "cpu")
    with pytest.raises(CenderError, match="no cuda:2 device"):
        resolve_device("cuda:2")
