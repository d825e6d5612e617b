"""What `cender train` adds to a trainer, so that a stopped training resumes to the same result."""

import io
import logging
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import Tensor

from cender.core.errors import divergence_error
from cender.core.paths import atomic_write
from cender.core.progress import is_progress_shown, progress, showing_progress
from cender.training.module import SCORE

log = logging.getLogger(__name__)


def _loads_safely(state: Any) -> bool:
    try:
        torch.save(state, buffer := io.BytesIO())
        torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    except (pickle.PickleError, AttributeError, TypeError):
        return False
    return True


class Resumable(Callback):
    """Lightning's checkpoints hold neither the random state, nor how far training has come."""

    def __init__(self, seed: int) -> None:
        self._seed, self._validated_step, self._left_out = seed, -1, set[str]()

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        sequence = np.random.SeedSequence([self._seed, trainer.current_epoch, trainer.global_rank])
        torch.manual_seed(int(sequence.generate_state(1)[0]))

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._validated_step = trainer.global_step

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["stopped_early"] = trainer.should_stop
        checkpoint["is_validated"] = self._validated_step == trainer.global_step
        # A checkpoint is read without running code, which such a state would make impossible.
        for name, state in list(checkpoint.get("callbacks", {}).items()):
            if not name.startswith(EpochCheckpoint.__name__) and not _loads_safely(state):
                del checkpoint["callbacks"][name]
                if name not in self._left_out:
                    log.warning(
                        "%s's state is not plain values and tensors, so it is not saved.", name
                    )
                self._left_out.add(name)

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        trainer.should_stop = checkpoint["stopped_early"]


class StopIfDiverged(Callback):
    def __init__(self, name: str) -> None:
        self._name = name

    def _require_finite(self, *tensors: Tensor) -> None:
        if not all(tensor.isfinite().all() for tensor in tensors):
            raise divergence_error(self._name)

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        # Squared, since weights that large overflow in the next layer, and scoring cannot take NaN.
        self._require_finite(
            *(weights.float().square() for weights in module.state_dict().values())
        )

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._require_finite(trainer.callback_metrics["loss"])


class EpochProgress(Callback):
    """One bar for the whole training, where Lightning's has one for each epoch."""

    def __init__(self, name: str) -> None:
        self._name, self._is_shown = name, is_progress_shown()
        self._bar: Any = None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        total, done = max(trainer.max_epochs or 0, 0) or None, trainer.current_epoch
        with showing_progress(self._is_shown and trainer.is_global_zero):
            task = f"Training the {self._name}"
            self._bar = progress(None, task, "epoch", total=total, initial=done)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        metrics = trainer.callback_metrics
        shown = {name: float(metrics[name]) for name in ("loss", SCORE) if name in metrics}
        self._bar.set_postfix(shown, refresh=False)
        self._bar.update()

    def on_train_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


class EpochCheckpoint(ModelCheckpoint):
    """Keeps one file: the last epoch or, with a `monitor`, the best."""

    def __init__(self, file: Path, monitor: str | None = None) -> None:
        super().__init__(
            file.parent,
            file.stem,
            monitor,
            mode="max",
            save_on_train_epoch_end=monitor is None,
            enable_version_counter=False,
        )
        self._file = str(file.resolve())

    def check_monitor_top_k(self, trainer: Trainer, current: Tensor | None = None) -> bool:
        # Scores on a few volumes often tie, and the later epoch has then learned more.
        ties = current is not None and self.best_model_score == current.to(self.kth_value)
        return bool(ties) or super().check_monitor_top_k(trainer, current)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Lightning would forget the best score if the folder has been moved or mounted elsewhere.
        moved = dict.fromkeys(["best_model_path", "kth_best_model_path"], self._file)
        scores = dict.fromkeys([self._file], state_dict["kth_value"])
        kept = {"dirpath": self.dirpath, "best_k_models": state_dict["best_k_models"] and scores}
        super().load_state_dict(state_dict | moved | kept)


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning copies from the system's temporary folder, so a kill can leave half a file."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(Path(path)) as draft, draft.open("wb") as file:
            torch.save(checkpoint, file)
