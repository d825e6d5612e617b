"""The default detector as a Lightning module."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from copy import deepcopy

import numpy as np
import torch
from pytorch_lightning.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor
from torch.nn import functional

from cender.core.limits import require_few_peaks
from cender.core.types import Array, Points, VoxelSize
from cender.detection.dense.cutout import PIXEL, Cutout, cut_out
from cender.detection.dense.data import Patch, TrainingVolume, random_patch, vote_targets
from cender.detection.dense.network import CELL, UNIT_SIZE, Cells, DenseNetwork
from cender.detection.dense.settings import DenseSettings
from cender.detection.dense.votes import Votes, cluster_votes, typical_nucleus
from cender.detection.extents import build_regions
from cender.evaluation.scores import score_centres
from cender.training.devices import choose_dtype, to_device
from cender.training.fit import TrainingContext, fit
from cender.training.module import BestEpochModule

# A little under a half, since some of a nucleus's votes stray.
DEFAULT_THRESHOLD = 0.4
NUCLEI_PER_PATCH = 40  # roughly; brings the loss to about 1

log = logging.getLogger(__name__)


class DenseDetector(BestEpochModule):
    batch_setting = "detector.training.patches"

    def __init__(self, settings: DenseSettings) -> None:
        super().__init__()
        self.settings = settings
        self.network = DenseNetwork(settings.channels)
        self.examples: list[Sequence[TrainingVolume]] = []  # each step draws from each list
        self.pretrained: dict[
            str, Tensor
        ] = {}  # the weights before training, if they were trained ones

    @property
    def threshold(self) -> float:
        return DEFAULT_THRESHOLD if self.settings.threshold is None else self.settings.threshold

    @contextmanager
    def precision(self) -> Iterator[torch.dtype]:
        # A precision that the user asks for overrules a GPU's mixed one.
        mixed = self.settings.precision == "auto"
        with nullcontext() if mixed else torch.autocast(self.device.type, enabled=False):
            yield choose_dtype(self.device, self.settings.precision)

    def forward(self, images: Array, z_steps: Sequence[float]) -> Cells:
        with self.precision() as dtype:
            return self.network(self.tensor(images), self.tensor(z_steps), dtype)

    def tensor(self, values: Array | Sequence[float]) -> Tensor:
        return to_device(torch.as_tensor(values, dtype=torch.float32), self.device)

    @torch.no_grad()
    def votes(self, cutout: Cutout, cells: Cells) -> Votes:
        rows = cells.voters()
        grid = np.array(cutout.image.shape) // [1, CELL, CELL]
        index = np.column_stack(np.unravel_index(rows.cpu().numpy(), grid)[::-1])
        side, spacing = np.array([CELL, CELL, 1]), np.array([PIXEL, PIXEL, cutout.z_step])
        places = index * side + (side - 1) / 2 + cells.offsets[rows].cpu().numpy() / spacing
        sizes = cells.log_sizes[rows].clamp(-1.5, 1.5).exp().cpu().numpy() * UNIT_SIZE
        weights = cells.log_odds[rows].sigmoid().cpu().numpy().astype(float)
        # What is typical depends on which are nuclei, and the reverse.
        for _ in range(2):
            typical = typical_nucleus(sizes, cutout.at(places), weights)
            judged = self.network.rescore(cells, rows, self.tensor(typical[None]))
            weights = judged.sigmoid().cpu().numpy().astype(float) + 1e-9
        return Votes(cutout.in_volume(places), weights, sizes)

    @torch.no_grad()
    def _votes_alone(self, cutout: Cutout) -> Votes:
        return self.votes(cutout, self(cutout.stacks, [cutout.z_step] * len(cutout.stacks)))

    def _elected(self, votes: Votes) -> Votes:
        found = cluster_votes(votes)
        return found[found.weights >= self.threshold]

    def nuclei(self, cutout: Cutout) -> Votes:
        return self._elected(self._votes_alone(cutout))

    def find(self, volume: Array, voxel: VoxelSize, hull: Array) -> Points:
        return self.neurons(self._votes_alone(cut_out(volume, voxel, hull)), volume, voxel)

    def neurons(self, votes: Votes, volume: Array, voxel: VoxelSize) -> Points:
        require_few_peaks(len(votes.weights))
        found = self._elected(votes)
        # A single plane says nothing of depth, and no centre may leave the recording.
        positions = found.positions.clip(0, (np.array(volume.shape[::-1]) - 1) * voxel)
        scores = found.weights.clip(max=1)
        regions = build_regions(positions, found.sizes, voxel.z, len(volume), scores)
        return Points.unidentified(positions, regions)

    def _loss(self, patches: Sequence[Patch]) -> Tensor:
        """Summed over patches of one depth."""
        cells = self(np.stack([p.image for p in patches]), [p.z_step for p in patches])
        rows, shares, wanted = (
            to_device(torch.from_numpy(a), self.device) for a in vote_targets(patches)
        )
        present = torch.zeros_like(cells.log_odds).index_add_(0, rows, shares).clamp_(max=1)
        given = torch.cat([cells.offsets[rows], cells.log_sizes[rows]], dim=1)
        misfit = functional.smooth_l1_loss(given, wanted, reduction="none", beta=0.1).sum(dim=1)
        voters = cells.voters()
        typical = self.tensor(np.stack([patch.typical for patch in patches]))
        judged = self.network.rescore(cells, voters, typical[voters * len(patches) // len(present)])
        trust = self.tensor([patch.background_weight for patch in patches])
        trust = trust.repeat_interleave(len(present) // len(patches)).index_fill_(0, rows, 1)
        surprise = functional.binary_cross_entropy_with_logits(
            torch.cat([cells.log_odds, judged]),
            torch.cat([present, present[voters]]),
            torch.cat([trust, trust[voters]]),
            reduction="sum",
        )
        return 0.7 * surprise + (misfit * shares).sum()

    def training_step(self, batch: list[Tensor]) -> Tensor:
        # Processes that train together are seeded alike, and must draw different patches.
        rng = np.random.default_rng(int(torch.randint(2**62, ())) + self.global_rank)
        count = len(batch[0])
        patches = [
            random_patch(examples[index], rng)
            for examples in self.examples
            for index in rng.integers(len(examples), size=count)
        ]
        depths = sorted({len(patch.image) for patch in patches})
        losses = [self._loss([p for p in patches if len(p.image) == depth]) for depth in depths]
        loss = torch.stack(losses).sum() / (count * NUCLEI_PER_PATCH)
        self.log_loss(loss, count)
        return loss

    def f1(self, examples: Sequence[TrainingVolume]) -> float:
        pairs = [
            (Points.unidentified(self.nuclei(e.cutout).positions), Points.unidentified(e.positions))
            for e in examples
        ]
        return score_centres(pairs, 3)["f1_centres"]

    def validation_step(self, examples: Sequence[TrainingVolume]) -> None:
        trained = deepcopy(self.state_dict())
        self.average_with_pretrained()
        f1 = self.f1(examples)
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
        rising = min(steps / 10, 100)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / rising, 1, (1 - step / steps) / 0.8)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def train_dense(
    training: Sequence[TrainingVolume],
    validation: Sequence[TrainingVolume],
    settings: DenseSettings,
    workspace: TrainingContext,
    start: DenseDetector | None = None,
) -> DenseDetector:
    """From the weights of `start`, which stand if no epoch beats them on the validation volumes."""
    torch.manual_seed(workspace.seed)
    detector, schedule = DenseDetector(settings), settings.training
    if start:
        detector.pretrained = start.state_dict()
        detector.load_state_dict(detector.pretrained)
    if start and validation:
        f1 = detector.f1(validation)
        detector.keep_if_best(f1, {"f1_centres": f1})
    volumes = [example for example in training if not example.cutout.slices_apart]
    planes = [example for example in training if example.cutout.slices_apart]
    detector.examples = [examples for examples in (volumes, planes) if examples]
    draws = (torch.arange(schedule.steps * schedule.patches),)
    scored = [validation] if validation else []
    fit(detector, "detector", draws, scored, schedule.epochs, schedule.patches, workspace)
    if not validation:
        detector.average_with_pretrained()
    detector.examples, detector.pretrained = [], {}
    if start and torch.equal(detector.network.head.matrix, start.network.head.matrix):
        log.warning(
            "Training did not improve the detector on the validation volumes; it is unchanged."
        )
    return detector
