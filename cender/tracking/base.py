"""The protocol that every tracker follows, and what it takes and gives."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import torch

from cender.core.errors import CenderError
from cender.core.methods import StoredModel, TrackerSettings, Weights
from cender.core.targets import instantiate_as
from cender.core.types import UNKNOWN, Array, Points, VoxelSize
from cender.io.tables import VolumeKey
from cender.traces.calibration import Calibration
from cender.traces.measuring import Measurements
from cender.traces.settings import TraceSettings
from cender.training.fit import TrainingContext

Volumes = dict[VolumeKey, Points]


@dataclass(frozen=True)
class Identities:
    """A tracker's answer for one volume, in the order of its neurons.

    Attributes:
        ids: (N,) each neuron's id, or -1 for none.
        confidence: (N,) from 0 to 1, and NaN where there is no id.
    """

    ids: Array
    confidence: Array

    @classmethod
    def given(cls, ids: Array) -> "Identities":
        return cls(ids.copy(), np.where(ids == UNKNOWN, np.nan, 1.0))


@dataclass(frozen=True)
class TrackingInput:
    """The detections to identify. Parts of an ellipsoid that are unknown are NaN.

    Attributes:
        volumes: The `Points` of each volume that has any, in order of time. Their ids must stay.
        hints: The same volumes with earlier guesses, which say what the ids mean.
        timed: Whether the keys are t, and not the names of animals.
        device: Where any network is to run.
        seed: For any random choice.
        learned: What `Tracker.learn` returned, if these are only some of a recording's volumes.
    """

    volumes: Volumes
    hints: Volumes | None = None
    timed: bool = True
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    seed: int = 0
    learned: Mapping[str, Array] | None = None

    def template_key(self, template: int | str) -> VolumeKey:
        """Return the key of the volume that `tracker.template` names."""
        for key in (template, str(template)):
            if key in self.volumes:
                return key
        raise CenderError(
            f"tracker.template={template} is no volume with neurons; choose another t."
        )


@dataclass(frozen=True)
class Frame:
    """One volume for `Tracker.follow`. Those that cannot be read are left out."""

    images: Sequence[Array]  # (Z, Y, X) of the reference channel, then of any other to be measured
    marks: Points | None  # all with ids: the first frame's neurons, later a person's corrections


@dataclass(frozen=True)
class Optics:
    """How the frames were imaged, and how they are to be measured."""

    voxel: VoxelSize
    calibration: Calibration  # from the first frame's marks
    traces: TraceSettings


@dataclass(frozen=True)
class TrackedFrame:
    """The neurons of one frame. Those that are lost there are left out."""

    points: Points
    confidence: Array  # (N,) from 0 to 1
    columns: dict[str, Array] = field(default_factory=dict)  # (N,) each, added to neurons.csv
    intensities: Sequence[Measurements] = ()  # for each image, if the tracker measures


class Tracker(Protocol):
    """Subclass this, and write `identify`. The other methods are for images, and for learning.

    Examples:
        >>> class LeftToRight(nn.Tracker):
        ...     def identify(self, input):
        ...         ranks = [v.positions[:, 0].argsort().argsort() for v in input.volumes.values()]
        ...         return [nn.Identities(ids, np.full(len(ids), 0.5)) for ids in ranks]
    """

    settings: TrackerSettings
    ids_from: str = "recording"  # or "model", if the ids are those that it was trained on
    labelled: Sequence[Points] = ()  # the volumes that it was trained on
    gives_new_ids: bool = True  # to neurons that no label has

    keeps_given_ids: ClassVar[bool] = False  # if not, its tracks are renumbered to agree with them
    reads_images: ClassVar[bool] = False  # if so, `run` calls `follow` in place of `identify`
    works_live: ClassVar[bool] = False  # if so, it has `start_live`
    expects_head: ClassVar[bool] = True  # if so, neurons that are oddly spaced get a warning

    def identify(self, input: TrackingInput) -> list[Identities]:
        """Give ids to detections.

        Args:
            input: The neurons of each volume.

        Returns:
            The ids and their confidence for each volume, in the order of `input.volumes`.
        """

    def learn(self, sample: TrackingInput) -> Mapping[str, Array] | None:
        """Learn the animal from a sample of a long recording, whose volumes have no ids.

        Returns:
            Arrays with which `identify` gives the same ids in each section of the recording, as
            `input.learned`. With None, it gets the whole recording at once.
        """
        return None

    def start_live(self, first: TrackingInput) -> Callable[[Points], Identities]:
        """Return a function that identifies one volume at once, always with the same ids.

        Args:
            first: The volumes to learn from. It has none if the model's ids are to be used as is.
        """
        raise TypeError(f"{type(self).__name__} needs the whole recording")

    def follow(self, frames: Iterable[Frame], optics: Optics) -> Iterator[TrackedFrame]:
        """Yield the first frame's marks as each frame shows them. Time may run backwards."""
        raise TypeError(f"{type(self).__name__} reads no images")

    def measures(self, traces: TraceSettings) -> bool:
        """Whether `follow` gives intensities too. If not, they are measured afterwards."""
        return False

    @classmethod
    def load(cls, settings: Any, model: StoredModel, ids_from: str) -> Self:
        """Build the tracker with the model's weights."""
        raise TypeError(f"{cls.__name__} has no weights")

    @classmethod
    def fit(
        cls,
        settings: Any,
        training: Sequence[Points],
        validation: Sequence[Points],
        unlabelled: Sequence[Points],
        context: TrainingContext,
    ) -> Self:
        """Train a tracker on volumes with ids."""
        raise TypeError(f"{cls.__name__} cannot be trained")

    @classmethod
    def check_training(cls, settings: Any) -> None:
        """Raise now any error that the settings would cause in `fit`, which may be hours away."""

    def to_weights(self) -> dict[str, Weights]:
        """Return what `load` needs, by the name of the model's part."""
        return {}


def tracker_class(settings: TrackerSettings) -> Any:
    """Import the tracker that the settings name. Unless it learns, it is built from them alone."""
    return resolve_name(settings.implementation)


def build_custom_tracker(settings: Any) -> Tracker:
    tracker = instantiate_as(Tracker, settings.target)
    object.__setattr__(tracker, "settings", settings)  # it may be a frozen dataclass
    return tracker


def check_answers(tracker: Tracker, answers: Any, volumes: Volumes) -> list[Identities]:
    """Refuse answers that break the protocol, as a user's first tracker may."""
    answers, name = list(answers or ()), f"{type(tracker).__name__}.identify"
    if len(answers) != len(volumes) or not all(isinstance(a, Identities) for a in answers):
        raise CenderError(
            f"{name} must return one Identities for each of the {len(volumes)} volumes."
        )
    checked = [Identities(np.asarray(a.ids), np.asarray(a.confidence, float)) for a in answers]
    for (key, points), answer in zip(volumes.items(), checked, strict=True):
        ids, confidence = answer.ids, answer.confidence
        if {ids.shape, confidence.shape} != {(len(points),)} or ids.dtype.kind not in "iu":
            problem = f"a whole number and a confidence for each of its {len(points)} neurons"
        elif ids.min() < UNKNOWN or len(set(ids[ids != UNKNOWN])) < (ids != UNKNOWN).sum():
            problem = f"each id once at most, from 0 up, and {UNKNOWN} for a neuron without one"
        elif not (abs(confidence[ids != UNKNOWN] - 0.5) <= 0.501).all():
            problem = "a confidence from 0 to 1 for each id"
        else:
            continue
        raise CenderError(f"In volume {key}, {name} must give {problem}.")
    return checked


def list_taught_ids(tracker: Tracker) -> set[int]:
    """Return the ids in the volumes that the tracker was trained on."""
    return {id for points in tracker.labelled for id in points.ids.tolist()} - {UNKNOWN}
