"""The recognition network as a Lightning module, and the functions that train it."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.nn import functional
from torchmetrics import MeanMetric

from cender.core.methods import RECOGNIZER, StoredModel, Weights
from cender.core.types import UNKNOWN, Array, Points
from cender.geometry.assignment import match_by_gain
from cender.tracking.base import Identities
from cender.tracking.recognizer.assignment import References, assign_ids
from cender.tracking.recognizer.data import build_examples, learnable_ids
from cender.tracking.recognizer.features import volume_features
from cender.tracking.recognizer.losses import margin_loss
from cender.tracking.recognizer.network import build_network
from cender.tracking.recognizer.settings import RecognizerSettings
from cender.training.fit import TrainingContext, fit
from cender.training.module import BestEpochModule

TEMPLATE_CANDIDATES = 24  # volumes


def _similarity(template: Array, volume: Array) -> float:
    """Sum the cosines of two volumes' matched embeddings, in the second's better heading."""
    return max(float(gain[match_by_gain(gain)].sum()) for gain in volume @ template[0].T)


class Recognizer(BestEpochModule):
    """Class i is the identity `ids[i]`. One more, the extra class, stands for all other neurons."""

    batch_setting = "tracker.training.batch_size"

    def __init__(self, settings: RecognizerSettings, ids: Array) -> None:
        super().__init__()
        self.settings, self.ids = settings, ids
        self.network = build_network(settings)
        self.classes = nn.Parameter(nn.init.xavier_uniform_(torch.empty(len(ids) + 1, settings.d)))
        self.top1 = MeanMetric()
        self.template: References | None = None

    @classmethod
    def load(cls, settings: Any, model: StoredModel) -> Self:
        ids = np.array(model.entry(RECOGNIZER, "ids"), np.int64)
        recognizer = cls(model.restore_design(RECOGNIZER, settings), ids)
        model.load(RECOGNIZER, recognizer.load_state_dict)
        return recognizer.eval()

    def to_weights(self) -> dict[str, Weights]:
        return {RECOGNIZER: self.pack(self.settings, ids=self.ids.tolist())}

    def forward(self, features: Tensor) -> Tensor:
        return functional.normalize(self.network(features.float()).float())

    def references(self) -> References:
        vectors = functional.normalize(self.classes.detach())
        return self.template or References(self.ids, vectors.cpu().numpy())

    @torch.no_grad()
    def embed(self, volumes: list[Array]) -> list[Array]:
        """Embed each volume's (headings, N, features) as (headings, N, d), all in one pass."""
        flat = [features.reshape(-1, features.shape[2]) for features in volumes]
        embedded = self(torch.from_numpy(np.vstack(flat)).to(self.device)).cpu().numpy()
        parts = np.split(embedded, np.cumsum([len(rows) for rows in flat])[:-1])
        return [part.reshape(*v.shape[:2], -1) for part, v in zip(parts, volumes, strict=True)]

    def embed_volume(self, points: Points) -> Array:
        return self.embed([volume_features(points, self.settings)])[0]

    def choose_template(self, volumes: Sequence[Points]) -> int:
        """Return the index of the volume with most ids, or else of the most typical volume."""
        if max(counts := [points.labels for points in volumes]):
            return int(np.argmax(counts))
        tried = np.unique(np.linspace(0, len(volumes) - 1, TEMPLATE_CANDIDATES).round().astype(int))
        embeddings = [self.embed_volume(volumes[index]) for index in tried]
        totals = [sum(_similarity(one, other) for other in embeddings) for one in embeddings]
        return int(tried[np.argmax(totals)])

    def use_template(self, template: Points, first_free_id: int) -> None:
        """Give out this volume's ids in place of the classes', numbering neurons that lack one."""
        ids, unnamed = template.ids.copy(), template.ids == UNKNOWN
        ids[unnamed] = first_free_id + np.arange(unnamed.sum())
        self.template = References(ids, self.embed_volume(template)[0])

    def keep_classes(self, ids: Array) -> None:
        """Give class i the id `ids[i]`, and drop those that get UNKNOWN."""
        kept = np.flatnonzero(ids != UNKNOWN)
        self.ids, self.classes = ids[kept], nn.Parameter(self.classes.data[np.append(kept, -1)])

    def training_step(self, batch: list[Tensor]) -> Tensor:
        features, classes = batch
        cosines = self(features) @ functional.normalize(self.classes).T
        margins = self.settings.training
        loss = margin_loss(cosines, classes, self.settings.s, margins.m1, margins.m2, margins.m3)
        self.log_loss(loss, len(classes))
        return loss

    def validation_step(self, batch: tuple[Array, Array]) -> None:
        features, ids = batch
        hidden = np.full(len(ids), UNKNOWN)
        answer = assign_ids(self.embed([features])[0], hidden, self.references(), self.settings)
        self.top1.update(torch.as_tensor((answer.ids == ids)[ids != UNKNOWN], device=self.device))

    def on_validation_epoch_end(self) -> None:
        top1 = float(self.top1.compute())
        self.top1.reset()
        self.track_best(top1, {"top1": top1})

    def predict_step(self, batch: list[Points]) -> list[Identities]:
        features = [volume_features(points, self.settings) for points in batch]
        references = self.references()
        return [
            assign_ids(embeddings, points.ids, references, self.settings)
            for points, embeddings in zip(batch, self.embed(features), strict=True)
        ]

    def configure_optimizers(self) -> OptimizerLRScheduler:
        training = self.settings.training
        optimizer = torch.optim.Adam(self.parameters(), training.learning_rate, fused=True)
        if not training.anneal:
            return optimizer
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(10 * (step + 1) / steps, 1 - step / steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def fit_recognizer(
    recognizer: Recognizer,
    training: Sequence[Points],
    validation: Sequence[Points],
    context: TrainingContext,
    layout: Array | None = None,
) -> None:
    """Train in place. `layout`, the classes' straightened positions, fixes the learned heading."""
    settings, schedule = recognizer.settings, recognizer.settings.training
    arrays = build_examples(training, recognizer.ids, settings, context.seed, layout)
    examples = [torch.from_numpy(array) for array in arrays]
    scored = [(volume_features(points, settings), points.ids) for points in validation]
    fit(recognizer, "recognizer", examples, scored, schedule.epochs, schedule.batch_size, context)


def train_recognizer(
    training: Sequence[Points],
    validation: Sequence[Points],
    settings: RecognizerSettings,
    context: TrainingContext,
) -> Recognizer:
    """Train from random weights, with a class for each of the user's ids."""
    torch.manual_seed(context.seed)
    recognizer = Recognizer(settings, learnable_ids(training, settings.training.min_presence))
    fit_recognizer(recognizer, training, validation, context)
    return recognizer
