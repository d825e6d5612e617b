"""The Lightning DataModules, which `cender.nn` exports."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from pytorch_lightning import LightningDataModule
from threadpoolctl import threadpool_limits
from torch.utils.data import DataLoader

from cender.config import Config, flatten_settings, load_config
from cender.core.errors import CenderError
from cender.core.progress import showing_progress
from cender.core.types import Points, Recording
from cender.detection.base import detector_class
from cender.detection.labelled import LabelledVolumes, within_region
from cender.detection.module import ImageVolume, NetworkDetector, NeuronMerger
from cender.head.search import find_head_axes
from cender.inputs.atlas import build_atlas, choose_examples, load_named_heads, unify_handedness
from cender.inputs.linking import warn_if_heads_unused
from cender.inputs.recording import RecordingSource, choose_channels, open_recording
from cender.inputs.splitting import Split, split_with_test
from cender.inputs.table import TableSource, load_neurons, require_inside
from cender.io.tables import VolumeKey
from cender.matcher.data import STEPS_PER_EPOCH, HeadCopies, load_batches
from cender.matcher.module import NamedHead, NameMatcher
from cender.naming.atlas import Atlas
from cender.tracking.recognizer.data import (
    FeatureVolume,
    adapt_design,
    build_examples,
    learnable_ids,
)
from cender.tracking.recognizer.features import (
    volume_features,
)
from cender.tracking.recognizer.module import Recognizer
from cender.tracking.tables import warn_of_odd_spacing
from cender.training.data import Examples, LazyVolumes, Origin, VolumeDataModule, load_volumes
from cender.training.module import TrainableModule

# Of a method's `training` settings, those that shape its examples and batches.
EXAMPLE_SETTINGS = {
    *("batch_size", "copies", "min_presence"),
    *("steps", "patches", "labels"),
    *("nucleus_size", "positive_iou", "score_target"),
}

log = logging.getLogger(__name__)


class _LabelledDataModule(VolumeDataModule):
    """Holds out whole volumes, and makes its examples to suit the module that it is used with."""

    group: ClassVar[str]  # of settings: detector or tracker

    def _hold(
        self,
        volumes: dict[Any, Points],
        split: Split,
        test: list[VolumeKey],
        config: Config,
        given: Mapping[str, Any],
    ) -> None:
        super().__init__()
        self.volumes, self.config, self.split = volumes, config, vars(split) | {"test": test}
        self._given = dict(flatten_settings(given))
        self._prepared: Examples | None = None

    @classmethod
    def from_volumes(cls, volumes: dict[Any, Points], split: Split, config: Config) -> Self:
        """Hold labels that a verb has already read and split."""
        data = cls.__new__(cls)
        data._hold(volumes, split, [], config, {})
        return data

    @property
    def _module(self) -> Any:
        return self.trainer and self.trainer.lightning_module

    def _adapt(self, settings: Any) -> Any:
        return settings

    def _choose_settings(self) -> Any:
        """Return the module's settings, with those of the examples that were given here."""
        own, module, group = self._adapt(getattr(self.config, self.group)), self._module, self.group
        if not isinstance(module, TrainableModule):
            return own
        if module.group != group:
            raise CenderError(f"A {type(self).__name__} cannot serve a {type(module).__name__}.")
        settings = self._adapt(module.settings)
        here, there = (
            dict(flatten_settings(s.model_dump(), f"{group}.")) | {group: s.name, "preset": preset}
            for s, preset in ((own, self.config.preset), (settings, module.preset))
        )
        changes = {}
        for key in self._given.keys() & here.keys():
            leaf = key.removeprefix(f"{group}.training.")
            if leaf in EXAMPLE_SETTINGS and key in there:
                changes[leaf] = here[key]
            elif here[key] != there.get(key):
                raise CenderError(
                    f"The DataModule has {key}={here[key]}, and the {type(module).__name__} has "
                    f"{there.get(key, 'no such setting')}; give both the same."
                )
        schedule = settings.training.model_copy(update=changes)
        return settings.model_copy(update={"training": schedule})

    def _choose_ids(self) -> list[int] | None:
        return None

    def _test_volumes(self) -> list[Any]:
        if not (volumes := self.split["test"] or self.split["validation"]):
            raise CenderError("No labelled volume is held out to test on; label more volumes.")
        if not self.split["test"]:
            log.warning("No labelled volume can be spared for a test, so it uses the validation's.")
        elif seen := set(volumes) & set(getattr(self._module, "split", {}).get("training", ())):
            log.warning(
                "The module was trained on a volume %s, which is tested here. If that is the same "
                "recording, the score is too high.",
                min(seen),
            )
        return volumes

    def _build_examples(self, settings: Any) -> Examples:
        raise NotImplementedError

    def prepare_examples(self) -> Examples:
        if self.examples:
            return self.examples
        origin = Origin(self.split, self._choose_settings(), self._choose_ids())
        if self._prepared is None or self._prepared.training.origin != origin:
            with showing_progress(self.config.progress):
                self._prepared = self._build_examples(origin.settings)
            self._prepared.training.origin = origin
        return self._prepared


class RecognitionDataModule(_LabelledDataModule):
    """A table with ids, as examples for a `Recognizer`. It predicts on all volumes of the table.

    A training batch is the features and classes of some neurons. Any other batch is one volume.

    Args:
        table: The neurons as t, id, x, y, z, in any form that `cender train` reads.
        **settings: Those of `cender train`, such as `training={"volumes": 30}` or `seed=1`.

    Attributes:
        ids: The ids of the training volumes.
        split: The t of each volume for "training", "validation" and "test".

    Examples:
        >>> data = nn.RecognitionDataModule("points.csv", training={"volumes": 4})
        >>> {use: len(volumes) for use, volumes in data.split.items()}
        {'training': 3, 'validation': 1, 'test': 2}
    """

    group = "tracker"

    def __init__(self, table: TableSource, **settings: Any) -> None:
        Recognizer.read_settings(settings)
        config = load_config(settings)
        volumes = load_neurons(table, config).volumes()
        if not (labelled := {key: points for key, points in volumes.items() if points.labels}):
            raise CenderError("The table has no ids to learn; give one with an id column.")
        split, test = split_with_test(labelled, config.training, config.seed)
        self._hold(volumes, split, test, config, settings)

    @property
    def ids(self) -> list[int]:
        settings: Any = self.config.tracker
        training = [self.volumes[key] for key in self.split["training"]]
        return learnable_ids(training, settings.training.min_presence).tolist()

    def group_volumes(
        self, settings: Any, recording: Recording | None = None
    ) -> list[list[Points]]:
        """Return the training and the validation volumes, and all others without their ids."""
        uses, config = (self.split["training"], self.split["validation"]), self.config
        used = {key: self.volumes[key] for keys in uses for key in keys if self.volumes[key].labels}
        if not used:
            raise CenderError("None of the volumes drawn has ids; raise training.volumes.")
        warn_of_odd_spacing(list(used.values()))
        warn_if_heads_unused(config.table, settings)
        if recording and settings.uses_head_axes:
            for t in [t for t in used if used[t].axes is None]:
                volume = recording.read(t, config.channels.reference)
                axes = find_head_axes(used[t].positions, volume, recording.voxel_size, config.head)
                used[t] = replace(used[t], axes=axes)
        others = [points.without_ids() for key, points in self.volumes.items() if key not in used]
        return [*([used[key] for key in keys if key in used] for keys in uses), others]

    def _adapt(self, settings: Any) -> Any:
        keys = (*self.split["training"], *self.split["validation"])
        return adapt_design(settings, [self.volumes[key] for key in keys])

    def _build_examples(self, settings: Any) -> Examples:
        training, validation, _ = self.group_volumes(settings)
        ids = np.array(self._choose_ids())
        if not any(np.isin(points.ids, ids).any() for points in training):
            raise CenderError("The table has none of the recognizer's ids; give it ids=data.ids.")
        return build_examples(training, validation, ids, settings, self.config.seed)

    def _choose_ids(self) -> list[int]:
        return self._module.ids.tolist() if isinstance(self._module, Recognizer) else self.ids

    def _describe_volume(self, settings: Any, key: VolumeKey) -> FeatureVolume:
        return FeatureVolume(self.volumes[key], volume_features(self.volumes[key], settings), key)

    def _read_volumes(self, keys: Sequence[VolumeKey]) -> LazyVolumes:
        settings = getattr(self._module, "settings", None) or self._choose_settings()
        return LazyVolumes(partial(self._describe_volume, settings), keys)

    def test_dataloader(self) -> DataLoader[Any]:
        return load_volumes(self._read_volumes(self._test_volumes()))

    def predict_dataloader(self) -> DataLoader[Any]:
        return load_volumes(self._read_volumes(list(self.volumes)), shared=True)


class DetectionDataModule(_LabelledDataModule):
    """A labelled recording, as examples for a detector. It predicts on every volume.

    A training batch is some anchors for `multifield`, and some patches for `dense`. Any other
    batch is one volume.

    Args:
        recording: A file, folder or glob, or a (T, C, Z, Y, X) array.
        labels: Its neurons, in any form that `cender train` reads. Only `predict` needs none.
        **settings: Those of `cender train`, such as `detector="multifield"` or `voxel_size`.

    Attributes:
        split: The t of each volume for "training", "validation" and "test".

    Examples:
        >>> data = nn.DetectionDataModule("worm.tif", labels="labels.csv", detector="dense")
        >>> scores = Trainer().test(nn.DenseDetector(), datamodule=data, verbose=False)
    """

    group = "detector"

    def __init__(
        self, recording: RecordingSource, labels: TableSource | None = None, **settings: Any
    ) -> None:
        config, volumes = load_config(settings), dict[VolumeKey, Points]()
        if not config.detector.design:
            raise CenderError(
                f"detector={config.detector.name} has nothing to learn; give another."
            )
        with open_recording(recording, config) as opened:
            config, _ = choose_channels(opened, config, dict(flatten_settings(settings)))
            if labels is not None:
                require_inside(tables := load_neurons(labels, config, opened), opened)
                volumes = tables.volumes()
        split, test = split_with_test(volumes, config.training, config.seed)
        self._hold(volumes, split, test, config, settings)
        self._source, self._opened = recording, ExitStack()

    def label_volumes(self, recording: Recording) -> LabelledVolumes:
        """Return the training and validation volumes of the opened recording."""
        training, head = self.split["training"], self.config.head
        if not training:
            raise CenderError("Training a detector needs labels=, a table of the neurons.")
        used = {
            t: within_region(self.volumes[t], t, head) for t in training + self.split["validation"]
        }
        channel, validates = self.config.channels.reference, self.config.training.validation > 0
        return LabelledVolumes(recording, channel, head, used, len(training), validates)

    def _build_examples(self, settings: Any) -> Examples:
        module = self._module
        detector = module if isinstance(module, NetworkDetector) else detector_class(settings)
        with open_recording(self._source, self.config) as recording:
            return detector.build_examples(settings, self.label_volumes(recording))

    def _read_volume(self, recording: Recording, t: int) -> ImageVolume:
        head, image = self.config.head, recording.read(t, self.config.channels.reference)
        labels = self.volumes.get(t) and within_region(self.volumes[t], t, head)
        return ImageVolume(t, image, recording.voxel_size, head, labels)

    def _load_images(self, times: Sequence[int] | None, shared: bool = False) -> DataLoader[Any]:
        recording = self._opened.enter_context(open_recording(self._source, self.config))
        keys = range(len(recording)) if times is None else times
        return load_volumes(LazyVolumes(partial(self._read_volume, recording), keys), shared)

    @property
    def _serves_merger(self) -> bool:
        return isinstance(self._module, NeuronMerger)

    def setup(self, stage: str) -> None:
        if not self._serves_merger:
            super().setup(stage)

    def train_dataloader(self) -> DataLoader[Any]:
        if self._serves_merger:
            return self._load_images(self.split["training"])
        return super().train_dataloader()

    def val_dataloader(self) -> DataLoader[Any]:
        if self._serves_merger:
            return self._load_images(self.split["validation"])
        return super().val_dataloader()

    def test_dataloader(self) -> DataLoader[Any]:
        return self._load_images(self._test_volumes())

    def predict_dataloader(self) -> DataLoader[Any]:
        return self._load_images(None, shared=True)

    def teardown(self, stage: str) -> None:
        if not self.examples:
            self._opened.close()


class NamingDataModule(LightningDataModule):
    """Named animals, as examples for a `NameMatcher`. It holds out whole animals.

    A training batch is a `HeadBatch` of bent, cut and recoloured copies, and an epoch has 50. Any
    other batch is one animal. It predicts on all animals, each turned to the atlas's handedness.

    Args:
        table: The nuclei as animal, name, x, y, z and any r, g, b.
        **settings: `seed`, `table`, `training` as for `cender train`, and `matcher={"steps": n}`
            for another number of batches in an epoch.

    Attributes:
        atlas: An atlas of the training animals, without a matcher.
        split: The animals for "training", "validation" and "test".

    Examples:
        >>> data = nn.NamingDataModule("animals.csv", training={"volumes": 3})
        >>> {use: len(animals) for use, animals in data.split.items()}
        {'training': 2, 'validation': 1, 'test': 2}
    """

    def __init__(self, table: TableSource, **settings: Any) -> None:
        super().__init__()
        self.config = config = load_config(settings)
        self._heads = load_named_heads(table, config, "The table")
        points = {k: Points(h.positions, np.arange(len(h))) for k, h in self._heads.items()}
        split, test = split_with_test(points, config.training, config.seed)
        self.split: dict[str, list[Any]] = vars(split) | {"test": test}

    @cached_property
    def atlas(self) -> Atlas:
        training = {key: self._heads[key] for key in self.split["training"]}
        with threadpool_limits(1, "blas"):
            return build_atlas(training)

    def _get_served_atlas(self) -> Atlas:
        module = self.trainer and self.trainer.lightning_module
        return module.atlas if isinstance(module, NameMatcher) else self.atlas

    def _load_animals(self, keys: Sequence[Any], shared: bool = False) -> DataLoader[Any]:
        chosen = {key: self._heads[key] for key in keys}
        heads = unify_handedness(chosen, self._get_served_atlas()) if keys else []
        return load_volumes(list(map(NamedHead, keys, heads)), shared)

    def train_dataloader(self) -> DataLoader[Any]:
        atlas, steps = self._get_served_atlas(), self.config.matcher.steps
        heads = unify_handedness({key: self._heads[key] for key in self.split["training"]}, atlas)
        batches = STEPS_PER_EPOCH if steps == "auto" else steps
        with showing_progress(self.config.progress), threadpool_limits(1, "blas"):
            return load_batches(HeadCopies(choose_examples(heads, atlas), atlas, batches))

    def val_dataloader(self) -> DataLoader[Any]:
        return self._load_animals(self.split["validation"])

    def test_dataloader(self) -> DataLoader[Any]:
        if not self.split["test"]:
            raise CenderError("No animal is held out to test on; name more animals.")
        return self._load_animals(self.split["test"])

    def predict_dataloader(self) -> DataLoader[Any]:
        return self._load_animals(list(self._heads), shared=True)
