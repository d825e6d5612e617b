"""Model folders (docs/files.md): plain YAML, and tensors that load without running code."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import torch
from pydantic import ValidationError

from cender.core.errors import CenderError, one_line
from cender.core.methods import (
    ANIMAL,
    DETECTOR,
    RECOGNIZER,
    MethodSettings,
    S,
    StoredModel,
    T,
    Weights,
    find_methods,
)
from cender.core.paths import CHECKPOINTS
from cender.io.manifests import MODEL, read_manifest

WEIGHT_FILES = {part: f"{part}.pt" for part in (DETECTOR, RECOGNIZER, ANIMAL)}
UNNAMED_DETECTOR = "multifield"  # format 1 knew no other, so its design has no name


def save_weights(parts: Mapping[str, Weights], folder: Path) -> dict[str, Any]:
    """Write each trained part's file, and return their sections of the manifest."""
    for part, weights in parts.items():
        torch.save(weights.tensors, folder / WEIGHT_FILES[part])
    return {part: weights.entry for part, weights in parts.items()}


@dataclass(frozen=True)
class ModelFolder(StoredModel):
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
            raise model._damage_error("it lists no weights")
        return model

    @classmethod
    def shipped(cls, settings: MethodSettings, preset: str = "default") -> Self:
        """Open the weights that ship for a method."""
        return cls.open(CHECKPOINTS / (settings.shipped or preset))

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
        """Return the SHA-256 of a part's weights file."""
        return hashlib.sha256(self._weights_file(part).read_bytes()).hexdigest()

    @property
    def detector_name(self) -> str | None:
        if DETECTOR not in self:
            return None
        design = self.entry(DETECTOR, "design")
        name = design.get("name", UNNAMED_DETECTOR) if isinstance(design, dict) else None
        if name not in [key for key, method in find_methods("detector").items() if method.design]:
            raise self._damage_error(f"{DETECTOR}: name is not valid")
        return name

    def entry(self, part: str, key: str) -> Any:
        if not isinstance(self.manifest[part], dict) or key not in self.manifest[part]:
            raise self._damage_error(f"{MODEL} lacks {part}.{key}")
        return self.manifest[part][key]

    def restore_design(self, part: str, settings: S, **changes: Any) -> S:
        assert settings.design
        try:
            design = settings.design.model_validate(self.entry(part, "design"))
            return type(settings)(**(dict(settings) | dict(design) | changes))
        except ValidationError as error:
            key = error.errors()[0]["loc"][0]
            raise self._damage_error(f"{part}: {key} is not valid") from None

    def load(self, part: str, build: Callable[[Any], T]) -> T:
        file = self._weights_file(part)
        try:
            return build(torch.load(file, "cpu", weights_only=True))
        except Exception as error:  # torch raises many kinds for a bad file
            raise self._damage_error(f"{file.name}: {one_line(error)[:80]}") from None

    def _weights_file(self, part: str) -> Path:
        if not (file := self.folder / WEIGHT_FILES[part]).is_file():
            raise self._damage_error(f"{file.name} is missing")
        return file

    def _damage_error(self, reason: str) -> CenderError:
        return CenderError(
            f"The model {self.folder} is damaged ({reason}); copy or train it again."
        )
