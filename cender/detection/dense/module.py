"""The default detector as a Lightning module."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from cender.core.methods import MergeSettings
from cender.core.threads import thread_pool
from cender.core.types import Array, Points, VoxelSize
from cender.detection.base import Detection
from cender.detection.calibration import Calibration
from cender.detection.dense.batching import BatchedDetection
from cender.detection.dense.cutout import Cutout, cut_out
from cender.detection.dense.data import PatchStack, RandomPatches, TrainingVolume, make_example
from cender.detection.dense.losses import VoteLoss
from cender.detection.dense.network import (
    VIEW_CHANNELS,
    BackboneNetwork,
    CellNetwork,
    Cells,
    DenseNetwork,
    as_tensor,
    pad_slopes,
)
from cender.detection.dense.settings import DenseSettings
from cender.detection.dense.votes import Votes, cast_votes, find_nuclei, votes_to_neurons
from cender.detection.fitting import fit_detector
from cender.detection.labelled import LabelledVolume, LabelledVolumes
from cender.detection.module import NetworkDetector
from cender.detection.rehearsal import plan_rehearsal
from cender.head.settings import HeadSettings
from cender.training.data import Examples
from cender.training.devices import computing_in
from cender.training.fit import TrainingContext
from cender.training.module import OptimizerFactory

NUCLEI_PER_PATCH = 40  # roughly; brings the loss to about 1
PATCHES_PER_VOLUME = 25  # roughly; that many show all of one
MIN_STEPS_FROM_SCRATCH = 2000  # a shorter training from random weights brings a warning

log = logging.getLogger(__name__)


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

    Examples:
        >>> data = nn.DetectionDataModule("worm.tif", labels="labels.csv")
        >>> module = nn.DenseDetector(detector={"training": {"steps": 2}})
        >>> Trainer(max_epochs=1).fit(module, datamodule=data)
    """

    method, min_rows = "dense", 1
    default_threshold = 0.4  # a little under a half, since some of a nucleus's votes stray
    batch_setting = "detector.training.patches"
    settings: DenseSettings
    network: CellNetwork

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
        self.finish(pretrained)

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

    def find_above(
        self, volume: Array, voxel: VoxelSize, hull: Array, calibration: Calibration, least: float
    ) -> Points:
        votes = self._vote(cut_out(volume, voxel, hull))
        return votes_to_neurons(votes, calibration, least, volume, voxel)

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
                network, precision, self.calibration, self.threshold, voxel, head, batch_size, pool
            )
            yield from batched.detect(volumes)

    @classmethod
    def draw_examples(
        cls,
        settings: DenseSettings,
        training: Sequence[LabelledVolume],
        validation: Sequence[LabelledVolume],
    ) -> Examples:
        schedule, rehearsed = settings.training, []
        count = schedule.steps * schedule.patches
        if cls.starts_from_shipped(settings):
            scenes, copies = plan_rehearsal(training, schedule.epochs * count / PATCHES_PER_VOLUME)
            training, rehearsed = [*training, *copies], [make_example(scene) for scene in scenes]
        patches = RandomPatches([make_example(volume) for volume in training], count, rehearsed)
        return Examples(patches, schedule.patches, [make_example(v) for v in validation])

    @classmethod
    def fit(
        cls,
        settings: DenseSettings,
        merge: MergeSettings,
        labelled: LabelledVolumes,
        context: TrainingContext,
    ) -> "DenseDetector":
        steps = settings.training.epochs * settings.training.steps
        if steps < MIN_STEPS_FROM_SCRATCH and not cls.starts_from_shipped(settings):
            log.warning(
                "The detector starts from random weights, and needs a longer training than this, "
                "such as detector.training.steps=1000 detector.training.rate=0.005."
            )
        return fit_detector(cls, settings, merge, labelled, context)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """The head of release 0.6.0 had no slopes, and so its optimizer has no state for them."""
        super().on_load_checkpoint(checkpoint)
        head = [name for name, _ in self.named_parameters()].index("network.head.matrix")
        for optimizer in checkpoint.get("optimizer_states", ()):
            state = optimizer["state"].get(head, {})
            state |= {key: pad_slopes(value) for key, value in state.items()}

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

    def validation_step(self, batch: TrainingVolume, batch_idx: int = 0) -> None:
        found = find_nuclei(self._vote(batch.cutout), self.calibration, self.threshold)
        self.centre_f1.update(found.positions, batch.positions)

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
