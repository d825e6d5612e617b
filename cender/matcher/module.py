"""The matcher as a Lightning module, and the function that trains an atlas's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.core.types import Array
from cender.io.names import build_answer_columns
from cender.io.tables import XYZ
from cender.matcher.data import MIRRORED, STEPS_PER_EPOCH, HeadBatch, HeadCopies, load_batches
from cender.matcher.network import MatcherNetwork, MatcherOutput, NetworkMatcher, build_network
from cender.naming.atlas import Atlas, clean_names
from cender.naming.decision import RankedNames, choose_names
from cender.naming.heads import Head
from cender.naming.scoring import score_head
from cender.store.atlas import (
    SHIPPED_ATLAS,
    pack_atlas,
    read_atlas,
    save_atlas,
    unpack_atlas,
)
from cender.training.callbacks import EpochProgress, StopIfDiverged
from cender.training.data import VolumeBatch
from cender.training.hardware import Hardware
from cender.training.module import SCORE, HitRate, OptimizerFactory
from cender.training.trainer import quiet_trainer

PART = "matcher"
FIRST_RATE, TUNING_RATE, WEIGHT_DECAY, WARM_UP = 3e-3, 1e-3, 0.05, 0.08


class MatchLoss(nn.Module):
    """The cross-entropy of each nucleus's cell after every round, and of the head's handedness.

    Args:
        early_weight: Of each round before the last.
        side_weight: Of the handedness.
        misnamed: Added to each name's probability, so that a very unlikely one is taken for a
            mistake and teaches little.

    Examples:
        >>> module = nn.NameMatcher(loss=nn.MatchLoss(side_weight=0.2))
    """

    def __init__(
        self, early_weight: float = 0.3, side_weight: float = 0.5, misnamed: float = 0.003
    ) -> None:
        super().__init__()
        self.early_weight, self.side_weight, self.misnamed = early_weight, side_weight, misnamed

    def forward(self, output: MatcherOutput, batch: HeadBatch) -> Tensor:
        shares = batch.weights / batch.weights.sum().clamp(min=1)
        true = (scores.gather(2, batch.cells[..., None])[..., 0] for scores in output.rounds)
        floor = shares.new_tensor(self.misnamed).log()
        *early, last = (-(torch.logaddexp(p, floor) * shares).sum() for p in true)
        # With the prior added here, the network's own output is the evidence alone.
        odds = output.mirrored + np.log(MIRRORED / (1 - MIRRORED))
        side = functional.binary_cross_entropy_with_logits(odds, batch.mirrored)
        return last + self.early_weight * sum(early) + self.side_weight * side


class _NameTop1(HitRate):
    def update(self, names: Array, true: Array) -> None:
        self.count((names == true)[true != ""].sum(), (true != "").sum())


@dataclass(frozen=True)
class NamedHead(VolumeBatch):
    """One animal to score or predict, in the atlas's handedness."""

    animal: Any
    head: Head


class NameMatcher(LightningModule):
    """Gives a head's nuclei their cell names, together with an atlas.

    It starts from the atlas's weights, or from random ones if the atlas has none. It logs `loss`,
    `validation/top1` and `test/top1`, and predicts a table of names for each animal.

    Args:
        atlas: A DataModule's `atlas`, or a folder from `cender atlas`. Without it, the shipped one.
        network: A module from a batch's `features` and `present` to a `MatcherOutput`, in place of
            the built-in one.
        loss: A function of that output and the batch, in place of `MatchLoss`.
        optimizer: A function from the parameters to an optimizer, in place of AdamW.

    Examples:
        >>> data = nn.NamingDataModule("animals.csv", matcher={"steps": 2})
        >>> module = nn.NameMatcher(data.atlas)
        >>> Trainer(max_epochs=1).fit(module, datamodule=data)
        >>> module.save_atlas("my_atlas")
    """

    def __init__(
        self,
        atlas: Atlas | PathLike | Mapping[str, Any] = SHIPPED_ATLAS,
        *,
        network: nn.Module | None = None,
        loss: Callable[[MatcherOutput, HeadBatch], Tensor] | None = None,
        optimizer: OptimizerFactory | None = None,
    ) -> None:
        super().__init__()
        if isinstance(atlas, Mapping):  # from a checkpoint
            atlas = unpack_atlas({key: np.asarray(value) for key, value in atlas.items()})
        self.atlas = atlas if isinstance(atlas, Atlas) else read_atlas(as_path(atlas))
        if not self.atlas.has_sides:
            raise CenderError("The matcher needs an atlas with pairs of names like AVAL and AVAR.")
        self.network = build_network(self.atlas) if network is None else network
        # In tuning, a name that the network finds unlikely is just what it has to learn.
        self.loss = loss or (MatchLoss() if self.atlas.matcher is None else MatchLoss(misnamed=0))
        self.top1, self._own_optimizer = _NameTop1(), optimizer
        self.hparams["atlas"] = {
            key: array.tolist() if key == "names" else torch.from_numpy(array)
            for key, array in pack_atlas(self.atlas).items()
        }

    def forward(self, features: Tensor, present: Tensor) -> MatcherOutput:
        return self.network(features, present)

    def to_atlas(self) -> Atlas:
        """Return the atlas with this module's weights."""
        if type(self.network) is not MatcherNetwork:
            raise CenderError("An atlas holds the built-in network only; name with `predict`.")
        weights = {key: w.cpu().numpy().copy() for key, w in self.network.state_dict().items()}
        return replace(self.atlas, matcher=weights)

    def save_atlas(self, folder: PathLike, overwrite: bool = False) -> None:
        """Save the atlas with this module's weights, for `atlas=` of `cender name`.

        Args:
            folder: The atlas folder to write.
            overwrite: Whether an atlas that is already there may be replaced.
        """
        save_atlas(self.to_atlas(), as_path(folder), overwrite)

    def training_step(self, batch: HeadBatch, batch_idx: int = 0) -> Tensor:
        loss = self.loss(self(batch.features, batch.present), batch)
        options: dict[str, Any] = {"on_step": False, "on_epoch": True, "sync_dist": True}
        self.log("loss", loss, prog_bar=True, batch_size=len(batch.cells), **options)
        return loss

    def _name_anew(self, head: Head) -> RankedNames:
        hidden = replace(head, names=np.full(len(head), "", object))
        scores = score_head(hidden, self.atlas, NetworkMatcher(self.network, self.atlas))
        return choose_names(scores.weigh(0)[0], self.atlas.names, hidden.names)

    def validation_step(self, batch: NamedHead, batch_idx: int = 0) -> None:
        self.top1.update(self._name_anew(batch.head).names[:, 0], clean_names(batch.head.names))

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        self.log_dict(dict.fromkeys(["validation/top1", SCORE], self.top1.compute()))
        self.top1.reset()

    def on_test_epoch_end(self) -> None:
        self.log("test/top1", self.top1.compute())
        self.top1.reset()

    def predict_step(self, batch: NamedHead, batch_idx: int = 0) -> pd.DataFrame:
        nuclei = pd.DataFrame(batch.head.positions, columns=XYZ)
        nuclei.insert(0, "animal", batch.animal)
        return nuclei.join(build_answer_columns(**vars(self._name_anew(batch.head))))

    def configure_optimizers(self) -> Any:
        rate = FIRST_RATE if self.atlas.matcher is None else TUNING_RATE
        optimizer = (
            self._own_optimizer(self.parameters())
            if self._own_optimizer
            else torch.optim.AdamW(self.parameters(), rate, (0.9, 0.98), weight_decay=WEIGHT_DECAY)
        )
        steps = self.trainer.estimated_stepping_batches
        if not isinstance(optimizer, Optimizer) or not 0 < steps < torch.inf:
            return optimizer
        schedule = LambdaLR(
            optimizer, lambda step: min((step + 1) / (WARM_UP * steps), max(1 - step / steps, 0))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        # A misnamed nucleus gives a large gradient, so they are clipped unless the trainer says.
        limit = 1.0 if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)


def train_matcher(
    atlas: Atlas, heads: Sequence[Head], steps: int, device: torch.device, seed: int
) -> Atlas:
    """Return the atlas with a matcher that is trained on the heads, from any that it has."""
    epochs, hardware = ceil(steps / STEPS_PER_EPOCH), Hardware(device)
    options = hardware.trainer_options() | {"precision": "32-true", "max_epochs": epochs}
    options |= {"logger": False, "enable_checkpointing": False, "limit_val_batches": 0}
    batches = load_batches(HeadCopies(heads, atlas, ceil(steps / epochs)))
    callbacks = StopIfDiverged(PART), EpochProgress(PART)
    torch.manual_seed(seed)
    module = NameMatcher(atlas)
    with hardware.ranked(), quiet_trainer(callbacks, options) as trainer:
        trainer.fit(module, batches)
    return module.to_atlas()
