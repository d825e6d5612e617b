"""The default detector as a Lightning module."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from cender.core.methods import MergeSettings
from cender.core.progress import progress
from cender.core.threads import thread_pool
from cender.core.types import Array, Points, VoxelSize
from cender.detection.base import Detection
from cender.detection.dense.batching import BatchedDetection
from cender.detection.dense.cutout import Cutout, cut_out
from cender.detection.dense.data import PatchStack, RandomPatches, TrainingVolume
from cender.detection.dense.examples import build_example, split_examples
from cender.detection.dense.losses import VoteLoss
from cender.detection.dense.network import (
    VIEW_CHANNELS,
    BackboneNetwork,
    Cells,
    DenseNetwork,
    as_tensor,
)
from cender.detection.dense.settings import DenseSettings, DenseTraining
from cender.detection.dense.votes import Votes, cast_votes, find_nuclei, votes_to_neurons
from cender.detection.labelled import LabelledVolumes
from cender.detection.module import CentreF1, NetworkDetector
from cender.head.settings import HeadSettings
from cender.store.model import ModelFolder
from cender.training.data import Examples
from cender.training.devices import choose_dtype, computing_in
from cender.training.fit import TrainingContext, fit
from cender.training.module import OptimizerFactory

NUCLEI_PER_PATCH = 40  # roughly; brings the loss to about 1
MIN_STEPS_FROM_SCRATCH = 2000  # a shorter training from random weights brings a warning

log = logging.getLogger(__name__)


def draw_examples(
    training: Sequence[TrainingVolume],
    validation: Sequence[TrainingVolume],
    schedule: DenseTraining,
) -> Examples:
    patches = RandomPatches(training, schedule.steps * schedule.patches)
    return Examples(patches, schedule.patches, validation)


class DenseDetector(NetworkDetector):
    """The default detector: a small U-Net whose cells vote for the centres of nuclei.

    It logs `loss`, `validation/f1_centres` and `test/f1`, and predicts a table of t, x, y, z for
    each volume.

    Args:
        network: A backbone in place of the U-Net, from (slices, 19, rows, columns) to any number
            of channels. One with a `Conv3d` gets (stacks, 19, slices, rows, columns).
        loss: A function with the arguments of `VoteLoss`, in its place.
        optimizer: A function from the parameters to an optimizer, in place of Muon or AdamW.
        pretrained: Whether to start from the shipped weights, if the design is theirs.
        **settings: Those of `cender train`, such as `detector={"training": {"steps": 10}}`.

    Example:
        >>> data = nn.DetectionDataModule("worm.tif", labels="labels.csv")
        >>> module = nn.DenseDetector(detector={"training": {"steps": 2}})
        >>> Trainer(max_epochs=1).fit(module, datamodule=data)
    """

    method, min_rows = "dense", 1
    default_threshold = 0.4  # a little under a half, since some of a nucleus's votes stray
    batch_setting = "detector.training.patches"
    settings: DenseSettings

    def __init__(
        self,
        *,
        network: nn.Module | None = None,
        loss: Callable[[Cells, Tensor, PatchStack], Tensor] | None = None,
        optimizer: OptimizerFactory | None = None,
        pretrained: bool = True,
        **settings: Any,
    ) -> None:
        super().__init__(settings, network, loss, optimizer)
        channels = self.settings.channels
        self.network = DenseNetwork(channels) if network is None else BackboneNetwork(network)
        self.loss = VoteLoss() if loss is None else loss
        self.finish(pretrained and self.settings.training.pretrained)

    @classmethod
    def count_channels(cls, settings: DenseSettings) -> int:
        return VIEW_CHANNELS

    def forward(self, images: Array | Tensor, z_steps: Sequence[float] | Tensor) -> Cells:
        """Predict the cells of (N, Z, Y, X) images, whose slices are `z_steps` µm apart."""
        device = self.device
        with computing_in(self.settings.precision, device) as dtype:
            return self.network(as_tensor(images, device), as_tensor(z_steps, device), dtype)

    @torch.no_grad()
    def _vote(self, cutout: Cutout) -> Votes:
        cells = self(cutout.stacks, [cutout.z_step] * len(cutout.stacks))
        return cast_votes(self.network, cutout, cells)

    def detect_nuclei(self, cutout: Cutout) -> Votes:
        return find_nuclei(self._vote(cutout), self.threshold)

    def find(self, volume: Array, voxel: VoxelSize, hull: Array) -> Points:
        votes = self._vote(cut_out(volume, voxel, hull))
        return votes_to_neurons(votes, self.threshold, volume, voxel)

    def detect(
        self,
        volumes: Iterable[tuple[int, Array]],
        voxel: VoxelSize,
        head: HeadSettings,
        device: torch.device,
        batch_size: int,
    ) -> Iterator[Detection]:
        # Only our own network can ignore the padding that lets volumes share a pass.
        if device.type == "cpu" or not isinstance(self.network, DenseNetwork):
            yield from super().detect(volumes, voxel, head, device, batch_size)
            return
        network, precision = self.network, self.settings.precision
        self.to(device).eval()
        with thread_pool(batch_size) as (pool, _):
            batched = BatchedDetection(
                network, precision, self.threshold, voxel, head, batch_size, pool
            )
            yield from batched.detect(volumes)

    def describe_arithmetic(self, device: torch.device) -> str:
        dtype = choose_dtype(device, self.settings.precision)
        return f"cpu ({dtype})" if device.type == "cpu" else device.type

    @classmethod
    def _load_shipped(cls, settings: DenseSettings) -> "DenseDetector":
        return DenseDetector.load(settings, None, ModelFolder.shipped(settings))

    @classmethod
    def build_examples(cls, settings: DenseSettings, labelled: LabelledVolumes) -> Examples:
        shipped, schedule = cls._load_shipped(settings), settings.training
        voxel, volumes = labelled.recording.voxel_size, []
        for t, labels in progress(labelled.labels.items(), "Cutting out the animal"):
            volume, hull = labelled.read(t)
            found = shipped.detect_nuclei(cutout := cut_out(volume, voxel, hull))
            volumes.append(build_example(t, labels, volume, voxel, cutout, found, schedule.labels))
        training, validation = split_examples(volumes, labelled.training_count, schedule.labels)
        return draw_examples(training, validation, schedule)

    @classmethod
    def fit(
        cls,
        settings: DenseSettings,
        merge: MergeSettings,
        labelled: LabelledVolumes,
        context: TrainingContext,
    ) -> "DenseDetector":
        examples, schedule = cls.build_examples(settings, labelled), settings.training
        shipped = cls._load_shipped(settings)
        fits = settings.network is None and shipped.settings.channels == settings.channels
        if schedule.pretrained and fits:
            return train_dense(examples, settings, context, shipped)
        if schedule.epochs * schedule.steps < MIN_STEPS_FROM_SCRATCH:
            log.warning(
                "The detector starts from random weights, and needs a longer training than this, "
                "such as detector.training.steps=1000 detector.training.rate=0.005."
            )
        return train_dense(examples, settings, context)

    def training_step(self, batch: Sequence[PatchStack], batch_idx: int = 0) -> Tensor:
        losses, count = [], sum(len(stack.images) for stack in batch)
        for stack in batch:
            cells = self(stack.images, stack.z_steps)
            voters = cells.voters()
            typical = stack.typical[voters * len(stack.images) // len(cells.log_odds)]
            losses.append(self.loss(cells, self.network.rescore(cells, voters, typical), stack))
        loss = torch.stack(losses).sum() / (count * NUCLEI_PER_PATCH)
        self.log_loss(loss, count)
        return loss

    def measure_f1(self, volumes: Iterable[TrainingVolume]) -> float:
        f1 = CentreF1()
        for volume in volumes:
            f1.update(self.detect_nuclei(volume.cutout).positions, volume.positions)
        return float(f1.compute())

    def validation_step(self, batch: TrainingVolume, batch_idx: int = 0) -> None:
        self.centre_f1.update(self.detect_nuclei(batch.cutout).positions, batch.positions)

    def on_validation_epoch_end(self) -> None:
        self.log_validation(f1_centres=float(self.centre_f1.compute()))
        self.centre_f1.reset()

    def default_optimizer(self) -> Optimizer:
        rate = self.settings.training.rate
        # Muon takes matrices alone, and the kernels and biases of ordinary layers are none.
        if any(weight.ndim != 2 for weight in self.parameters()):
            return torch.optim.AdamW(self.parameters(), rate)
        return torch.optim.Muon(
            self.parameters(), rate, weight_decay=0.08, momentum=0.9, adjust_lr_fn="match_rms_adamw"
        )

    def build_schedule(self, optimizer: Optimizer, steps: float) -> LambdaLR:
        warmup = min(steps / 10, 100)
        return LambdaLR(
            optimizer, lambda step: min((step + 1) / warmup, 1, max(1 - step / steps, 0) / 0.8)
        )


class AverageWithStart(Callback):
    """Validates the mean of the trained and the starting weights, which count as one volume.

    A few volumes show little of what may come into view, and the rest would be forgotten.
    """

    def __init__(self, start: DenseDetector, volumes: int) -> None:
        self._start, self._share = start.state_dict(), 1 / (volumes + 1)

    def average(self, module: LightningModule) -> None:
        trained = module.state_dict()
        for name, start in self._start.items():
            trained[name].lerp_(start.to(module.device), self._share)

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._trained = deepcopy(module.state_dict())
        self.average(module)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        module.load_state_dict(self._trained)


def train_dense(
    examples: Examples,
    settings: DenseSettings,
    context: TrainingContext,
    start: DenseDetector | None = None,
) -> DenseDetector:
    """Train from `start`, whose weights are kept if every epoch scores lower in validation."""
    torch.manual_seed(context.seed)
    detector, epochs = DenseDetector.from_settings(settings), settings.training.epochs
    if start is None:
        fit(detector, examples, epochs, context)
        return detector
    detector.network.load_state_dict(start.network.state_dict())
    before = detector.measure_f1(examples.validation) if examples.validation else 0
    averaging = AverageWithStart(start, len(examples.training.volumes))
    fit(detector, examples, epochs, context, averaging)
    averaging.average(detector)
    if detector.scores.get("f1_centres", 1) < before:
        detector.network.load_state_dict(start.network.state_dict())
        detector.scores = {"f1_centres": before}
        log.warning(
            "Training did not improve the detector on the validation volumes; it is unchanged."
        )
    return detector
