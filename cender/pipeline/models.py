"""Model folders (docs/files.md): plain YAML, and tensors that load without running code."""

import hashlib
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import torch
from pydantic import ValidationError
from torch import nn

from cender.core.errors import CenderError, one_line
from cender.core.resources import CHECKPOINTS
from cender.core.settings import Settings
from cender.detection.module import Detector
from cender.detection.settings import DetectorDesign, DetectorSettings
from cender.identity.module import Recognizer
from cender.identity.settings import RecognizerDesign, TrackerSettings
from cender.io.manifests import MODEL, read_manifest

DETECTOR, RECOGNIZER = "detector", "recognizer"
WEIGHT_FILES = {DETECTOR: "detector.pt", RECOGNIZER: "recognizer.pt"}
DESIGNS: dict[str, type[Settings]] = {DETECTOR: DetectorDesign, RECOGNIZER: RecognizerDesign}

log = logging.getLogger(__name__)
AnySettings = TypeVar("AnySettings", bound=Settings)


def save_part(module: Detector | Recognizer, folder: Path) -> dict[str, Any]:
    """Write a trained part's weights, and return its section of the manifest."""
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
        self._load(DETECTOR, detector)
        return detector

    def recognizer(self, settings: TrackerSettings) -> Recognizer:
        ids = np.array(self._entry(RECOGNIZER, "ids"), np.int64)
        recognizer = Recognizer(self._with_design(RECOGNIZER, settings), ids)
        self._load(RECOGNIZER, recognizer)
        return recognizer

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

    def _load(self, part: str, module: nn.Module) -> None:
        file = self._weights_file(part)
        try:
            module.load_state_dict(torch.load(file, "cpu", weights_only=True))
        except Exception as error:  # torch raises many kinds for a bad file
            raise self._damaged(f"{file.name}: {one_line(error)[:80]}") from None
        module.eval()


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
