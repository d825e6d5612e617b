"""Model folders (docs/files.md): plain YAML, and tensors that load without running code."""

import hashlib
import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import torch
from pydantic import ValidationError

from cender.core.errors import CenderError, one_line
from cender.core.paths import CHECKPOINTS
from cender.core.settings import Settings
from cender.detection.dense.module import DenseDetector
from cender.detection.dense.settings import DenseDesign, DenseSettings
from cender.detection.multifield.module import MultiFieldDetector
from cender.detection.multifield.settings import MultiFieldDesign, MultiFieldSettings
from cender.io.manifests import MODEL, read_manifest
from cender.tracking.recognizer.module import Recognizer
from cender.tracking.recognizer.settings import RecognizerDesign, RecognizerSettings
from cender.tracking.shape.animal import AnimalModel, animal_from_tensors, animal_to_tensors

DETECTOR, RECOGNIZER, ANIMAL = "detector", "recognizer", "animal"
WEIGHT_FILES = {part: f"{part}.pt" for part in (DETECTOR, RECOGNIZER, ANIMAL)}
DESIGNS: dict[type[Settings], type[Settings]] = {
    DenseSettings: DenseDesign,
    MultiFieldSettings: MultiFieldDesign,
    RecognizerSettings: RecognizerDesign,
}
SHIPPED_DETECTORS = {"dense": "default", "multifield": "multifield"}

log = logging.getLogger(__name__)
AnySettings = TypeVar("AnySettings", bound=Settings)
Loaded = TypeVar("Loaded")
Learned = TypeVar("Learned", DenseSettings, MultiFieldSettings)
Network = TypeVar("Network", bound=torch.nn.Module)
Part = DenseDetector | MultiFieldDetector | Recognizer | AnimalModel


def save_part(module: Part, folder: Path) -> dict[str, Any]:
    """Write a trained part's weights, and return its section of the manifest."""
    if isinstance(module, AnimalModel):
        torch.save(animal_to_tensors(module), folder / WEIGHT_FILES[ANIMAL])
        return {ANIMAL: {"identities": len(module.identities), "volumes": module.volumes}}
    part = RECOGNIZER if isinstance(module, Recognizer) else DETECTOR
    torch.save(dict(module.state_dict()), folder / WEIGHT_FILES[part])
    fixed = set(DESIGNS[type(module.settings)].model_fields)
    design = module.settings.model_dump(mode="json", include=fixed, exclude_defaults=True)
    scores = {name: round(score, 4) for name, score in module.best_scores.items()}
    scores.pop("threshold", None)
    if not isinstance(module, Recognizer):
        return {part: {"design": design, "threshold": module.threshold, "validation": scores}}
    return {part: {"design": design, "ids": module.ids.tolist(), "validation": scores}}


@dataclass(frozen=True)
class ModelFolder:
    folder: Path
    manifest: dict[str, Any]

    @classmethod
    def open(cls, folder: Path) -> Self:
        if not (folder / MODEL).is_file():
            raise CenderError(
                f"{folder} has no {MODEL}; give the out= folder of a `cender train` that finished."
            )
        model = cls(folder, read_manifest(folder / MODEL))
        if DETECTOR not in model and RECOGNIZER not in model:
            raise model._damaged("it lists no weights")
        return model

    def __contains__(self, part: str) -> bool:
        return part in self.manifest

    @property
    def is_shipped(self) -> bool:
        return self.folder.resolve().parent == CHECKPOINTS

    @property
    def seen_volumes(self) -> list[Any]:
        split = self.manifest.get("volumes", {})
        return [*split.get("training", []), *split.get("validation", [])]

    def digest(self, part: str) -> str:
        """The SHA-256 of a part's weights file."""
        return hashlib.sha256(self._weights_file(part).read_bytes()).hexdigest()

    @property
    def detector_name(self) -> str | None:
        if DETECTOR not in self:
            return None
        design = self._entry(DETECTOR, "design")
        # Only the dense detector names itself: format 1 knew no other than the multi-field one.
        name = design.get("name", "multifield") if isinstance(design, dict) else None
        if name not in tuple(SHIPPED_DETECTORS):
            raise self._damaged(f"{DETECTOR}: name is not valid")
        return name

    def dense(self, settings: DenseSettings) -> DenseDetector:
        return self._with_weights(DenseDetector(self._detector_settings(settings)))

    def multifield(self, settings: MultiFieldSettings) -> MultiFieldDetector:
        return self._with_weights(MultiFieldDetector(self._detector_settings(settings)))

    def _detector_settings(self, settings: Learned) -> Learned:
        threshold = settings.threshold
        if threshold is None:
            threshold = self._entry(DETECTOR, "threshold")
        return self._with_design(DETECTOR, settings, threshold=threshold)

    def _with_weights(self, detector: Network) -> Network:
        self._load(DETECTOR, detector.load_state_dict)
        return detector.eval()

    def recognizer(self, settings: RecognizerSettings) -> Recognizer:
        ids = np.array(self._entry(RECOGNIZER, "ids"), np.int64)
        recognizer = Recognizer(self._with_design(RECOGNIZER, settings), ids)
        self._load(RECOGNIZER, recognizer.load_state_dict)
        return recognizer.eval()

    def animal(self) -> AnimalModel | None:
        return self._load(ANIMAL, animal_from_tensors) if ANIMAL in self else None

    def _damaged(self, reason: str) -> CenderError:
        return CenderError(
            f"The model {self.folder} is damaged ({reason}); copy or train it again."
        )

    def _entry(self, part: str, key: str) -> Any:
        if not isinstance(self.manifest[part], dict) or key not in self.manifest[part]:
            raise self._damaged(f"{MODEL} lacks {part}.{key}")
        return self.manifest[part][key]

    def _with_design(self, part: str, settings: AnySettings, **changes: Any) -> AnySettings:
        try:
            design = DESIGNS[type(settings)].model_validate(self._entry(part, "design"))
            return type(settings)(**(dict(settings) | dict(design) | changes))
        except ValidationError as error:
            raise self._damaged(f"{part}: {error.errors()[0]['loc'][0]} is not valid") from None

    def _weights_file(self, part: str) -> Path:
        if not (file := self.folder / WEIGHT_FILES[part]).is_file():
            raise self._damaged(f"{file.name} is missing")
        return file

    def _load(self, part: str, build: Callable[[Any], Loaded]) -> Loaded:
        file = self._weights_file(part)
        try:
            return build(torch.load(file, "cpu", weights_only=True))
        except Exception as error:  # torch raises many kinds for a bad file
            raise self._damaged(f"{file.name}: {one_line(error)[:80]}") from None


def shipped_detector(name: str) -> ModelFolder:
    return ModelFolder.open(CHECKPOINTS / SHIPPED_DETECTORS[name])


def detector_source(
    settings: DenseSettings | MultiFieldSettings, given: ModelFolder | None
) -> ModelFolder:
    """The user's model if it has that detector; otherwise the shipped one."""
    if given is not None and given.detector_name == settings.name:
        return given
    if given is not None:
        log.info("%s has no %s detector, so the shipped one is used.", given.folder, settings.name)
    if isinstance(settings, MultiFieldSettings) and settings.network == "paper":
        log.warning(
            "No detector ships for preset=paper, so a compact network stands in. "
            "`cender train preset=paper` makes one."
        )
    return shipped_detector(settings.name)


def recognizer_source(preset: str, given: ModelFolder | None) -> ModelFolder:
    """The user's model if it has a recognizer; otherwise the shipped one."""
    if given is not None and RECOGNIZER in given:
        return given
    if given is not None:
        log.info("%s has no recognizer, so the shipped one is used.", given.folder)
    return ModelFolder.open(CHECKPOINTS / preset)
