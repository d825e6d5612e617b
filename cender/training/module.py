"""A Lightning module that remembers its best epoch."""

from typing import Any

import torch
from pytorch_lightning import LightningModule

from cender.core.methods import MethodSettings, Weights
from cender.training.devices import to_device


class BestEpochModule(LightningModule):
    """The best weights travel inside each checkpoint, so a resumed run still has them."""

    batch_setting = "the batch size"  # the setting that error messages tell the user to change

    def __init__(self) -> None:
        super().__init__()
        self._best: dict[str, Any] = {}

    @property
    def best_scores(self) -> dict[str, float]:
        return self._best.get("scores", {})

    def log_loss(self, loss: torch.Tensor, rows: int) -> None:
        """Add a step's loss to the epoch's mean over the rows of all processes."""
        self.log("loss", loss, on_step=False, on_epoch=True, batch_size=rows, sync_dist=True)

    def track_best(self, score: float, scores: dict[str, float]) -> None:
        """Log an epoch's validation scores; keep its weights unless an earlier one beat them."""
        self.log_dict({f"validation/{name}": value for name, value in scores.items()}, batch_size=1)
        self.keep_if_best(score, scores)

    def keep_if_best(self, score: float, scores: dict[str, float]) -> None:
        if score >= self._best.get("merit", -torch.inf):
            weights = {name: t.detach().cpu().clone() for name, t in self.state_dict().items()}
            self._best = {"merit": score, "scores": scores, "weights": weights}

    def restore_best(self) -> None:
        """Load the best epoch's weights. Without validation data, the last epoch's are kept."""
        if self._best:
            self.load_state_dict(self._best["weights"])

    def pack(self, settings: MethodSettings, **facts: Any) -> Weights:
        """Return the weights, with the design, `facts` and validation scores for model.yaml."""
        assert settings.design
        fixed = set(settings.design.model_fields)
        design = settings.model_dump(mode="json", include=fixed, exclude_defaults=True)
        scores = {k: round(score, 4) for k, score in self.best_scores.items() if k not in facts}
        return Weights({"design": design, **facts, "validation": scores}, dict(self.state_dict()))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        # Outside training, batches are whole volumes as arrays, and each step moves what it needs.
        return [to_device(part, device) for part in batch] if self.training else batch

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["best"] = self._best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._best = checkpoint["best"]
