"""The recognition network as a Lightning module, and the functions that train it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from cender.core.errors import CenderError, divergence_error
from cender.core.methods import RECOGNIZER, StoredModel, Weights
from cender.core.types import UNKNOWN, Array, Points
from cender.geometry.assignment import match_by_gain
from cender.tracking.base import Identities
from cender.tracking.recognizer.assignment import References, assign_ids
from cender.tracking.recognizer.data import FeatureVolume, build_examples, learnable_ids
from cender.tracking.recognizer.features import feature_count, volume_features
from cender.tracking.recognizer.losses import MarginLoss, Top1
from cender.tracking.recognizer.network import FeatureScaler, build_network
from cender.tracking.recognizer.settings import RecognizerSettings
from cender.training.data import Origin, Rows
from cender.training.fit import TrainingContext, fit
from cender.training.module import OptimizerFactory, TrainableModule
from cender.training.own_parts import build_own_network, build_own_parts, probe_network

TEMPLATE_CANDIDATES = 24  # volumes


def _similarity(template: Array, volume: Array) -> float:
    """Sum the cosines of two volumes' matched embeddings, in the second's better heading."""
    return max(float(gain[match_by_gain(gain)].sum()) for gain in volume @ template[0].T)


def _check_ids(ids: Iterable[int]) -> Array:
    given = np.array(list(ids))
    if given.dtype.kind not in "iu" or given.min() < 0 or len(np.unique(given)) < len(given):
        raise CenderError("ids= takes distinct whole numbers from 0, such as a DataModule's `ids`.")
    return given.astype(np.int64)


class Recognizer(TrainableModule):
    """Gives each neuron its id, from the positions of its neighbours (Wu et al. 2022, Fig 6).

    It starts from random weights. It logs `loss`, `validation/top1` and `test/top1`, and predicts
    a table of t, x, y, z, id and confidence for each volume.

    Args:
        ids: The identities to learn. Class i is `ids[i]`, and one more stands for all others.
        network: A module from (neurons, features) to (neurons, d), in place of the built-in one.
        loss: A function of the (neurons, classes) cosines and the true classes, in place of
            `MarginLoss`.
        optimizer: A function from the parameters to an optimizer, in place of Adam.
        **settings: Those of `cender train`, such as `preset="paper"` or `tracker={"k": 8}`.

    Examples:
        >>> data = nn.RecognitionDataModule("points.csv")
        >>> module = nn.Recognizer(ids=data.ids, tracker={"training": {"copies": 50}})
        >>> Trainer(max_epochs=2).fit(module, datamodule=data)
    """

    part, group, method = RECOGNIZER, "tracker", "cender"
    batch_setting = "tracker.training.batch_size"
    settings: RecognizerSettings

    def __init__(
        self,
        ids: Iterable[int],
        *,
        network: nn.Module | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        optimizer: OptimizerFactory | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(settings, network, loss, optimizer)
        self.ids, self.loss = _check_ids(ids), MarginLoss() if loss is None else loss
        if isinstance(self.loss, MarginLoss):
            self.settings = self.loss.follow(self.settings)
        if type(loss) is MarginLoss:  # the settings now say all about it
            self.settings = self.settings.model_copy(update={"loss": None})
        self.scaler = FeatureScaler(self.settings) if self.settings.scale_features else None
        self.network = build_network(self.settings) if network is None else network
        d = self.settings.d
        if network is not None:
            blank = torch.zeros(2, feature_count(self.settings))
            _, d = probe_network(network, blank, "(neurons, d)", lambda s: s[:-1] == (2,))
        self.classes = nn.Parameter(nn.init.xavier_uniform_(torch.empty(len(self.ids) + 1, d)))
        self.top1 = Top1()
        self.template: References | None = None
        self.record_arguments(ids=self.ids.tolist())

    @classmethod
    def from_settings(cls, settings: RecognizerSettings, ids: Array) -> Self:
        """Build it to be trained, with any parts that the user's config names."""
        parts = build_own_parts(settings, in_features=feature_count(settings))
        return cls(ids, tracker=settings, **parts)

    @classmethod
    def read_arguments(cls, model: StoredModel) -> dict[str, Any]:
        return {"ids": model.entry(RECOGNIZER, "ids")}

    @classmethod
    def load(cls, settings: Any, model: StoredModel) -> Self:
        settings = model.restore_design(RECOGNIZER, settings)
        network = build_own_network(settings, in_features=feature_count(settings))
        recognizer = cls(network=network, tracker=settings, **cls.read_arguments(model))
        recognizer.load_weights(model)
        return recognizer.eval()

    def to_weights(self) -> dict[str, Weights]:
        return self.pack(ids=self.ids.tolist())

    def forward(self, features: Tensor) -> Tensor:
        """Return the (neurons, d) embeddings, of unit length."""
        features = self.scaler(features.float()) if self.scaler else features.float()
        return functional.normalize(self.network(features).float())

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

    def identify(self, volumes: Sequence[Points]) -> list[Identities]:
        """Give ids to the neurons of some volumes, in one pass. Those that they have stay."""
        features = [volume_features(points, self.settings) for points in volumes]
        references = self.references()
        return [
            assign_ids(embeddings, points.ids, references, self.settings)
            for points, embeddings in zip(volumes, self.embed(features), strict=True)
        ]

    def _identify_anew(self, volume: FeatureVolume) -> Identities:
        hidden = np.full(len(volume.points), UNKNOWN)
        if not np.isfinite(embeddings := self.embed([volume.features])[0]).all():
            raise divergence_error(self.part)
        return assign_ids(embeddings, hidden, self.references(), self.settings)

    def adopt_origin(self, origin: Origin) -> None:
        if origin.ids != self.ids.tolist():
            raise CenderError(
                "The examples are for other ids; give ids=data.ids, or use datamodule=."
            )
        # Data without images or boxes fall back on other features, and the model must say so.
        learned = {
            key: getattr(origin.settings, key) for key in ("frame", "density_from", "knn_from")
        }
        self.settings = self.settings.model_copy(update=learned)
        self.record_arguments()
        super().adopt_origin(origin)

    def on_train_start(self) -> None:
        super().on_train_start()
        if self.scaler and not self.scaler.is_fitted:
            loader: Any = self.trainer.train_dataloader
            if isinstance(rows := getattr(loader, "dataset", None), Rows):
                self.scaler.fit(torch.from_numpy(rows.arrays[0]))
            else:
                self.scaler.fit(torch.cat([features for features, _ in loader]).float())

    def training_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> Tensor:
        features, classes = batch
        loss = self.loss(self(features) @ functional.normalize(self.classes).T, classes)
        self.log_loss(loss, len(classes))
        return loss

    def validation_step(self, batch: FeatureVolume, batch_idx: int = 0) -> None:
        self.top1.update(self._identify_anew(batch).ids, batch.points.ids)

    def on_validation_epoch_end(self) -> None:
        self.log_validation(top1=float(self.top1.compute()))
        self.top1.reset()

    def test_step(self, batch: FeatureVolume, batch_idx: int = 0) -> None:
        self.top1.update(self._identify_anew(batch).ids, batch.points.ids)

    def on_test_epoch_end(self) -> None:
        self.log("test/top1", self.top1.compute())
        self.top1.reset()

    def predict_step(self, batch: FeatureVolume, batch_idx: int = 0) -> pd.DataFrame:
        answer, (x, y, z) = self._identify_anew(batch), batch.points.positions.T
        columns = {"x": x, "y": y, "z": z, "id": answer.ids, "confidence": answer.confidence}
        return pd.DataFrame({"t": batch.t, **columns})

    def default_optimizer(self) -> Optimizer:
        # Fused, it is quicker, but Lightning cannot clip its gradients in mixed precision.
        is_clipped = self._trainer is not None and bool(self.trainer.gradient_clip_val)
        rate = self.settings.training.learning_rate
        return torch.optim.Adam(self.parameters(), rate, fused=not is_clipped)

    def build_schedule(self, optimizer: Optimizer, steps: float) -> LambdaLR | None:
        if not self.settings.training.anneal or steps == torch.inf:
            return None
        return LambdaLR(
            optimizer, lambda step: min(10 * (step + 1) / steps, max(1 - step / steps, 0))
        )


def fit_recognizer(
    recognizer: Recognizer,
    training: Sequence[Points],
    validation: Sequence[Points],
    context: TrainingContext,
    layout: Array | None = None,
) -> None:
    """Train in place. `layout`, the classes' straightened positions, fixes the learned heading."""
    settings = recognizer.settings
    examples = build_examples(training, validation, recognizer.ids, settings, context.seed, layout)
    fit(recognizer, examples, settings.training.epochs, context)


def train_recognizer(
    training: Sequence[Points],
    validation: Sequence[Points],
    settings: RecognizerSettings,
    context: TrainingContext,
) -> Recognizer:
    """Train from random weights, with a class for each of the user's ids."""
    torch.manual_seed(context.seed)
    ids = learnable_ids(training, settings.training.min_presence)
    recognizer = Recognizer.from_settings(settings, ids)
    fit_recognizer(recognizer, training, validation, context)
    return recognizer
