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
from cender.core.resources import CHECKPOINTS
from cender.core.settings import Settings
from cender.detection.module import Detector
from cender.detection.settings import DetectorDesign, DetectorSettings
from cender.identity.animal import Animal
from cender.identity.module import Recognizer
from cender.identity.settings import RecognizerDesign, TrackerSettings
from cender.io.manifests import MODEL, read_manifest
from cender.pipeline.animal_file import animal_from, animal_tensors

DETECTOR, RECOGNIZER, ANIMAL = "detector", "recognizer", "animal"
WEIGHT_FILES = {part: f"{part}.pt" for part in (DETECTOR, RECOGNIZER, ANIMAL)}
DESIGNS: dict[str, type[Settings]] = {DETECTOR: DetectorDesign, RECOGNIZER: RecognizerDesign}

log = logging.getLogger(__name__)
AnySettings = TypeVar("AnySettings", bound=Settings)
Loaded = TypeVar("Loaded")
Part = Detector | Recognizer | Animal


def save_part(module: Part, folder: Path) -> dict[str, Any]:
    """Write a trained part's weights, and return its section of the manifest."""
    if isinstance(module, Animal):
        torch.save(animal_tensors(module), folder / WEIGHT_FILES[ANIMAL])
        return {ANIMAL: {"identities": len(module.census), "volumes": module.volumes}}
    part = DETECTOR if isinstance(module, Detector) else RECOGNIZER
    torch.save(dict(module.state_dict()), folder / WEIGHT_FILES[part])
    design = module.settings.model_dump(mode="json", include=set(DESIGNS[part].model_fields))
    scores = {name: round(score, 4) for name, score in module.best_scores.items()}
    scores.pop("threshold", None)
    if isinstance(module, Detector):
        return {part: {"design": design, "threshold": module.threshold, "validation": scores}}
    return {part: {"design": design, "ids": module.ids.tolist(), "validation": scores}}


@dataclass(frozen=True)
class Model:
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

    def detector(self, settings: DetectorSettings) -> Detector:
        threshold = settings.threshold
        if threshold is None:
            threshold = self._entry(DETECTOR, "threshold")
        detector = Detector(self._with_design(DETECTOR, settings, threshold=threshold))
        self._load(DETECTOR, detector.load_state_dict)
        return detector.eval()

    def recognizer(self, settings: TrackerSettings) -> Recognizer:
        ids = np.array(self._entry(RECOGNIZER, "ids"), np.int64)
        recognizer = Recognizer(self._with_design(RECOGNIZER, settings), ids)
        self._load(RECOGNIZER, recognizer.load_state_dict)
        return recognizer.eval()

    def animal(self) -> Animal | None:
        return self._load(ANIMAL, animal_from) if ANIMAL in self else None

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
            design = DESIGNS[part].model_validate(self._entry(part, "design"))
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


def model_with(part: str, given: Model | None, preset: str) -> Model:
    """The user's model if it has the part; otherwise the shipped one."""
    if given is not None and part in given:
        return given
    if given is not None:
        log.info("%s has no %s, so the shipped one is used.", given.folder, part)
    if (CHECKPOINTS / preset / WEIGHT_FILES[part]).is_file():
        return Model.open(CHECKPOINTS / preset)
    log.warning(
        "No %s ships for preset=%s, so the default network stands in. `cender train preset=%s` "
        "makes one.",
        part,
        preset,
        preset,
    )
    return Model.open(CHECKPOINTS / "default")
