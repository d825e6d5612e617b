"""The default detector as a Lightning module."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from typing import Self

import numpy as np
import torch
from pytorch_lightning.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor

from cender.core.methods import DETECTOR, StoredModel, Weights
from cender.core.progress import progress
from cender.core.threads import thread_pool
from cender.core.types import Array, Points, VoxelSize
from cender.detection.base import Detection, Detector, restore_settings
from cender.detection.dense.batching import BatchedDetection
from cender.detection.dense.cutout import Cutout, cut_out
from cender.detection.dense.data import TrainingVolume, random_patch
from cender.detection.dense.examples import build_example, split_examples
from cender.detection.dense.losses import vote_loss
from cender.detection.dense.network import Cells, DenseNetwork, as_tensor, computing_in
from cender.detection.dense.settings import DenseSettings
from cender.detection.dense.votes import Votes, cast_votes, find_nuclei, votes_to_neurons
from cender.detection.labelled import LabelledVolumes
from cender.detection.merging import MergeSettings
from cender.evaluation.scores import score_centres
from cender.head.settings import HeadSettings
from cender.training.devices import choose_dtype
from cender.training.fit import TrainingContext, fit
from cender.training.module import BestEpochModule

DEFAULT_THRESHOLD = 0.4  # a little under a half, since some of a nucleus's votes stray
NUCLEI_PER_PATCH = 40  # roughly; brings the loss to about 1
MIN_STEPS_FROM_SCRATCH = 2000  # a shorter training from random weights brings a warning

log = logging.getLogger(__name__)


class DenseDetector(BestEpochModule, Detector):
    settings: DenseSettings
    batch_setting = "detector.training.patches"

    def __init__(self, settings: DenseSettings) -> None:
        super().__init__()
        self.settings = settings
        self.network = DenseNetwork(settings.channels)
        self.examples: list[Sequence[TrainingVolume]] = []  # each step draws from each list
        self.pretrained: dict[str, Tensor] = {}  # the starting weights, unless they were random

    @property
    def threshold(self) -> float:
        return DEFAULT_THRESHOLD if self.settings.threshold is None else self.settings.threshold

    def forward(self, images: Array, z_steps: Sequence[float]) -> Cells:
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
        if device.type == "cpu":
            yield from super().detect(volumes, voxel, head, device, batch_size)
            return
        network, precision = self.to(device).network, self.settings.precision
        with thread_pool(batch_size) as (pool, _):
            batched = BatchedDetection(
                network, precision, self.threshold, voxel, head, batch_size, pool
            )
            yield from batched.detect(volumes)

    def describe_arithmetic(self, device: torch.device) -> str:
        dtype = choose_dtype(device, self.settings.precision)
        return f"cpu ({dtype})" if device.type == "cpu" else device.type

    @classmethod
    def load(cls, settings: DenseSettings, merge: MergeSettings, model: StoredModel) -> Self:
        detector = cls(restore_settings(settings, model))
        model.load(DETECTOR, detector.load_state_dict)
        return detector.eval()

    def to_weights(self) -> dict[str, Weights]:
        return {DETECTOR: self.pack(self.settings, threshold=self.threshold)}

    @classmethod
    def fit(
        cls,
        settings: DenseSettings,
        merge: MergeSettings,
        labelled: LabelledVolumes,
        shipped: StoredModel,
        context: TrainingContext,
    ) -> "DenseDetector":
        pretrained, schedule = cls.load(settings, merge, shipped), settings.training
        voxel, examples = labelled.recording.voxel_size, []
        for t, labels in progress(labelled.labels.items(), "Cutting out the animal"):
            volume, hull = labelled.read(t)
            found = pretrained.detect_nuclei(cutout := cut_out(volume, voxel, hull))
            examples.append(build_example(t, labels, volume, voxel, cutout, found, schedule.labels))
        training, validation = split_examples(examples, labelled.training_count, schedule.labels)
        if schedule.pretrained and pretrained.settings.channels == settings.channels:
            return train_dense(training, validation, settings, context, pretrained)
        if schedule.epochs * schedule.steps < MIN_STEPS_FROM_SCRATCH:
            log.warning(
                "The detector starts from random weights, and needs a longer training than this, "
                "such as detector.training.steps=1000 detector.training.rate=0.005."
            )
        return train_dense(training, validation, settings, context)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        # Processes that train together are seeded alike, and must draw different patches.
        rng = np.random.default_rng(int(torch.randint(2**62, ())) + self.global_rank)
        count = len(batch[0])
        patches = [
            random_patch(examples[index], rng)
            for examples in self.examples
            for index in rng.integers(len(examples), size=count)
        ]
        losses = []
        for depth in sorted({len(patch.image) for patch in patches}):
            stack = [patch for patch in patches if len(patch.image) == depth]
            cells = self(np.stack([p.image for p in stack]), [p.z_step for p in stack])
            losses.append(vote_loss(self.network, cells, stack))
        loss = torch.stack(losses).sum() / (count * NUCLEI_PER_PATCH)
        self.log_loss(loss, count)
        return loss

    def measure_f1(self, examples: Sequence[TrainingVolume]) -> float:
        found = [Points.unidentified(self.detect_nuclei(e.cutout).positions) for e in examples]
        true = [Points.unidentified(example.positions) for example in examples]
        return score_centres(list(zip(found, true, strict=True)), 3)["f1_centres"]

    def validation_step(self, examples: Sequence[TrainingVolume]) -> None:
        trained = deepcopy(self.state_dict())
        self.average_with_pretrained()
        f1 = self.measure_f1(examples)
        self.track_best(f1, {"f1_centres": f1})
        self.load_state_dict(trained)

    def average_with_pretrained(self) -> None:
        """Average with the starting weights, which count as much as one labelled volume.

        A few volumes show little of what may come into view, and the rest would be forgotten.
        """
        trained, volumes = self.state_dict(), sum(map(len, self.examples))
        for name, start in self.pretrained.items():
            trained[name].lerp_(start.to(self.device), 1 / (volumes + 1))

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        training = self.settings.training
        optimizer = torch.optim.Muon(
            self.parameters(),
            training.rate,
            weight_decay=0.08,
            momentum=0.9,
            adjust_lr_fn="match_rms_adamw",
        )
        steps = training.epochs * training.steps
        warmup = min(steps / 10, 100)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / warmup, 1, (1 - step / steps) / 0.8)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def train_dense(
    training: Sequence[TrainingVolume],
    validation: Sequence[TrainingVolume],
    settings: DenseSettings,
    context: TrainingContext,
    start: DenseDetector | None = None,
) -> DenseDetector:
    """Train from `start`, whose weights are kept if every epoch scores lower in validation."""
    torch.manual_seed(context.seed)
    detector, schedule = DenseDetector(settings), settings.training
    if start:
        detector.pretrained = start.state_dict()
        detector.load_state_dict(detector.pretrained)
        if validation:
            f1 = detector.measure_f1(validation)
            detector.keep_if_best(f1, {"f1_centres": f1})
    volumes = [example for example in training if not example.cutout.slices_apart]
    planes = [example for example in training if example.cutout.slices_apart]
    detector.examples = [examples for examples in (volumes, planes) if examples]
    draws = (torch.arange(schedule.steps * schedule.patches),)
    scored = [validation] if validation else []
    fit(detector, "detector", draws, scored, schedule.epochs, schedule.patches, context)
    if not validation:
        detector.average_with_pretrained()
    detector.examples, detector.pretrained = [], {}
    if start and torch.equal(detector.network.head.matrix, start.network.head.matrix):
        log.warning(
            "Training did not improve the detector on the validation volumes; it is unchanged."
        )
    return detector
