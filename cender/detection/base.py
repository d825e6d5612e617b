"""The protocol that every detector follows, and how one finds the animal's neurons in a volume."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
import torch

from cender.acquisition.check import DetectionPlan
from cender.core.errors import CenderError, VolumeError, one_line
from cender.core.limits import require_few_neurons
from cender.core.methods import DETECTOR, MergeSettings, MethodSettings, S, StoredModel, Weights
from cender.core.steps import StepContext, Tables
from cender.core.targets import instantiate_as
from cender.core.threads import map_in_threads
from cender.core.types import Array, Points, VoxelSize
from cender.detection.extents import NUCLEUS_SIZE, build_regions
from cender.detection.labelled import LabelledVolumes
from cender.head.search import fill_padding, find_head_axes, find_search_areas, weigh_neurons
from cender.head.settings import HeadSettings
from cender.io.tables import DECIMALS, build_tables
from cender.training.devices import inference
from cender.training.fit import TrainingContext

Detection = tuple[int, Points | VolumeError]
"""A volume's t, with its neurons or the reason why it was refused."""


class Detector(Protocol):
    """Subclass this, and write `find`. One that learns also writes the last three methods.

    Examples:
        >>> class BrightestVoxel(nn.Detector):
        ...     def find(self, volume, voxel, hull):
        ...         index = np.unravel_index(volume.argmax(), volume.shape)
        ...         return np.array([index[::-1]]) * voxel
    """

    settings: MethodSettings

    def find(self, volume: Array, voxel: VoxelSize, hull: Array) -> Points | Array:
        """Find the nuclei in and around one area. It is called from several threads at once.

        Args:
            volume: The (Z, Y, X) image of the reference channel.
            voxel: Its voxel size in µm.
            hull: The (N, 2) corners of a convex area that may hold the animal, as x, y in µm.

        Returns:
            The (N, 3) centres as x, y, z in µm, or `Points` that have their boxes too.
        """

    def detect(
        self,
        volumes: Iterable[tuple[int, Array]],
        voxel: VoxelSize,
        head: HeadSettings,
        device: torch.device,
        batch_size: int,
    ) -> Iterator[Detection]:
        """Yield the animal's neurons for each t and volume, working on `batch_size` at once."""
        if isinstance(self, torch.nn.Module):
            self.to(device).eval()

        def attempt(t: int, volume: Array) -> Detection:
            try:
                with inference(device):
                    return t, detect_volume(volume, voxel, self, head)
            except VolumeError as error:
                return t, error.with_traceback(None)  # which would keep the volume's arrays alive

        threads = 1 if device.type == "mps" else batch_size  # MPS is not thread-safe
        return map_in_threads(attempt, volumes, threads)

    def describe_arithmetic(self, device: torch.device) -> str:
        """Name the device and number type, so that a run that mixes them can be noticed."""
        return device.type

    @classmethod
    def load(cls, settings: Any, merge: MergeSettings, model: StoredModel) -> Self:
        """Return the detector with the model's weights."""
        raise TypeError(f"{cls.__name__} has no weights")

    @classmethod
    def fit(
        cls,
        settings: Any,
        merge: MergeSettings,
        labelled: LabelledVolumes,
        context: TrainingContext,
    ) -> "Detector":
        """Train a detector on the labelled volumes."""
        raise TypeError(f"{cls.__name__} cannot be trained")

    def to_weights(self) -> dict[str, Weights]:
        """Return what `load` needs, keyed by the name of the model's part."""
        return {}


def detector_class(settings: MethodSettings) -> Any:
    """Return the detector class that the settings name. They are its first argument."""
    return resolve_name(settings.implementation)


def build_custom_detector(settings: Any) -> Detector:
    detector = instantiate_as(Detector, settings.target)
    if not hasattr(detector, "settings"):  # one of ours, from a checkpoint, has its own
        object.__setattr__(detector, "settings", settings)  # it may be a frozen dataclass
    return detector


def restore_settings(settings: S, model: StoredModel) -> S:
    """Return the settings with a model's design, and its threshold unless the user gave one."""
    threshold = dict(settings)["threshold"]
    if threshold is None:
        threshold = model.entry(DETECTOR, "threshold")
    return model.restore_design(DETECTOR, settings, threshold=threshold)


def _as_neurons(found: Any, detector: Detector, voxel: VoxelSize, shape: tuple[int, ...]) -> Points:
    """Give boxes of the usual size to nuclei that are centres alone."""
    if isinstance(found, Points) and found.regions is not None:
        return found
    centres = np.asarray(found.positions if isinstance(found, Points) else found, float)
    if not centres.size:
        return Points.none()
    extent, name = np.array(shape[::-1]) * voxel, f"{type(detector).__name__}.find"
    if centres.shape[1:] != (3,):
        raise CenderError(f"{name} must return Points, or an (N, 3) array of x, y, z in µm.")
    if not ((centres > -np.array(voxel)) & (centres < extent)).all():
        raise CenderError(
            f"{name} gave a centre outside the volume; it must return x, y, z in µm, which is "
            "column, row and slice times `voxel`."
        )
    return Points.unidentified(centres, build_regions(centres, NUCLEUS_SIZE, voxel.z, shape[0]))


def detect_volume(
    volume: Array, voxel: VoxelSize, detector: Detector, head: HeadSettings
) -> Points:
    volume = fill_padding(volume)
    found = (detector.find(volume, voxel, hull) for hull in find_search_areas(volume, voxel, head))
    areas = (_as_neurons(nuclei, detector, voxel, volume.shape) for nuclei in found)
    return select_animal(areas, volume, voxel, head)


def select_animal(
    areas: Iterable[Points], volume: Array, voxel: VoxelSize, head: HeadSettings
) -> Points:
    """Of the nuclei found in each area, return those of the most complete animal."""
    animal, best = Points.none(), 0.0
    for found in areas:
        require_few_neurons(len(found))
        weights = weigh_neurons(found.positions, volume, voxel, head)
        if weights.sum() > best:
            animal, best = found.select(weights > 0), weights.sum()
    if not len(animal):
        return animal
    return replace(animal, axes=find_head_axes(animal.positions, volume, voxel, head))


def detect_chunk(
    detector: Detector,
    times: Iterable[int],
    channel: int,
    plan: DetectionPlan,
    batch_size: int,
    context: StepContext,
) -> Tables:
    """Return tables of some volumes' neurons, regions and axes, and of the device used."""
    voxel, device, found = context.recording.voxel_size, context.device, dict[int, Points]()
    granules, waiting = plan.granules, dict[int, list[Array]]()

    def read() -> Iterator[tuple[int, Array]]:
        channels = [channel, granules.channel] if granules else [channel]
        for t, volumes in context.read_volumes(times, channels):
            waiting[t] = volumes
            yield t, volumes[0]

    for t, points in detector.detect(read(), voxel, plan.head, device, batch_size):
        reference, *others = waiting.pop(t)
        if isinstance(points, VolumeError):
            context.skipped[t] = one_line(points)
        elif granules:
            found[t] = points.select(~granules.find(reference, others[0], voxel, points.positions))
        else:
            found[t] = points
    devices = pd.DataFrame({"type": [detector.describe_arithmetic(device)]})
    return tabulate_detections(found) | {"devices": devices}


def tabulate_detections(found: Mapping[int, Points]) -> Tables:
    tables = build_tables(found)
    scores = np.concatenate([np.empty(0), *(points.scores for points in found.values())])
    return vars(tables) | {"neurons": tables.neurons.assign(score=scores.round(DECIMALS))}
