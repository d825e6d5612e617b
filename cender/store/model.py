"""Model folders (docs/files.md): plain YAML, and tensors that load without running code."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import torch
import yaml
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
from cender.core.targets import TARGET, names_code
from cender.io.manifests import MODEL, read_manifest, write_manifest
from cender.store.digests import file_digest, file_sha256
from cender.store.folders import claim_folder, write_together

WEIGHT_FILES = {part: f"{part}.pt" for part in (DETECTOR, RECOGNIZER, ANIMAL)}
UNNAMED_DETECTOR = "multifield"  # format 1 knew no other, so its design has no name
GROUP_OF_PART = {DETECTOR: "detector", RECOGNIZER: "tracker"}

log = logging.getLogger(__name__)


def save_weights(parts: Mapping[str, Weights], folder: Path) -> dict[str, Any]:
    """Write each trained part's file, and return their sections of the manifest."""
    for part, weights in parts.items():
        torch.save(weights.tensors, folder / WEIGHT_FILES[part])
    return {part: weights.entry for part, weights in parts.items()}


def merge_splits(*splits: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
    """Return the volumes that any of these trainings learned from, or chose its best epoch on."""
    return {
        use: list(dict.fromkeys(key for split in splits for key in split.get(use, [])))
        for use in ("training", "validation")
    }


def add_to_model(
    folder: Path,
    parts: Mapping[str, Weights],
    preset: str,
    split: Mapping[str, list[Any]],
    overwrite: bool,
) -> None:
    """Write trained parts into a model folder, and keep its others."""
    # An animal's model is made of its recognizer's embeddings, and fits no other.
    replaced = {*parts, *[ANIMAL] * (RECOGNIZER in parts)}
    with claim_folder(folder):
        earlier = read_manifest(folder / MODEL) if (folder / MODEL).exists() else {}
        kept = {part: earlier[part] for part in WEIGHT_FILES if part in earlier.keys() - replaced}
        for part in sorted(replaced):
            if (file := folder / WEIGHT_FILES[part]).exists() and not overwrite:
                raise CenderError(f"{file} exists; give another folder, or overwrite=True.")
        if kept and earlier.get("preset", preset) != preset:
            raise CenderError(
                f"{folder} has a part with preset={earlier['preset']}, and this one has "
                f"preset={preset}; give another folder."
            )
        manifest = {
            "preset": preset,
            "volumes": merge_splits(earlier.get("volumes", {}) if kept else {}, split),
        }
        if DETECTOR in kept and "channels" in earlier.get("config", {}):
            manifest["config"] = {"channels": earlier["config"]["channels"]}
        with write_together(folder) as scratch:
            manifest |= kept | save_weights(parts, scratch)
            files = [*(folder / WEIGHT_FILES[part] for part in kept), *sorted(scratch.iterdir())]
            manifest["files"] = {file.name: file_digest(file) for file in files}
            write_manifest(scratch / MODEL, manifest)
        for part in replaced - {*parts}:
            (folder / WEIGHT_FILES[part]).unlink(missing_ok=True)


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

    def has_own_network(self, part: str) -> bool:
        """Whether the part was trained with a network of the user's."""
        design = self.entry(part, "design")
        return isinstance(design, dict) and isinstance(design.get("network"), dict)

    def digest(self, part: str) -> str:
        """Return the SHA-256 of a part's weights file."""
        return file_sha256(self._weights_file(part))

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

    def read_design(self, part: str, settings: MethodSettings) -> Any:
        assert settings.design
        try:
            return settings.design.model_validate(self.entry(part, "design"))
        except ValidationError as error:
            key = (error.errors()[0]["loc"] or ["design"])[0]
            raise self._damage_error(f"{part}: {key} is not valid") from None

    def restore_design(self, part: str, settings: S, **changes: Any) -> S:
        design = dict(self.read_design(part, settings))
        if isinstance(stored := design.get("network"), dict) and "network" not in changes:
            design["network"] = self._choose_network(part, stored, dict(settings)["network"])
        try:
            return type(settings)(**(dict(settings) | design | changes))
        except ValidationError as error:
            key = error.errors()[0]["loc"][0]
            raise self._damage_error(f"{part}: {key} is not valid") from None

    def _choose_network(self, part: str, stored: dict[str, Any], given: Any) -> dict[str, Any]:
        """Only the user's settings may name code. The model adds its plain arguments to them."""
        if isinstance(given, dict):
            if given[TARGET] != stored[TARGET]:
                log.warning("%s stands in for the model's %s.", given[TARGET], stored[TARGET])
                return given
            if all(
                given.get(key) == value for key, value in stored.items() if names_code([key, value])
            ):
                return given | stored
        key = f"{GROUP_OF_PART[part]}.network"
        needed = yaml.safe_dump(stored, default_flow_style=True, sort_keys=False, width=10**6)
        raise CenderError(
            f"The model {self.folder} needs the network {stored[TARGET]}, which cender does not "
            f"import unasked. If you trust that code, give a config= with "
            f"`{key}: {needed.strip()}`."
        )

    def load(self, part: str, build: Callable[[Any], T]) -> T:
        file = self._weights_file(part)
        try:
            return build(torch.load(file, "cpu", weights_only=True))
        except Exception as error:  # torch raises many kinds for a bad file
            if "in loading state_dict" in str(error) and self.has_own_network(part):
                raise CenderError(
                    f"The weights in {file} do not fit the network that was given "
                    f"({one_line(error)[:160]}); give the one that it was trained with."
                ) from None
            raise self._damage_error(f"{file.name}: {one_line(error)[:80]}") from None

    def _weights_file(self, part: str) -> Path:
        if not (file := self.folder / WEIGHT_FILES[part]).is_file():
            raise self._damage_error(f"{file.name} is missing")
        return file

    def _damage_error(self, reason: str) -> CenderError:
        return CenderError(
            f"The model {self.folder} is damaged ({reason}); copy or train it again."
        )
