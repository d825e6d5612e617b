"""The YAML file that says what a model, results, atlas or map folder is."""

from copy import deepcopy
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml

from cender.core.errors import CenderError, one_line
from cender.core.version import __version__
from cender.io.text import read_text

MODEL, RESULTS, ATLAS, MAP = "model.yaml", "results.yaml", "atlas.yaml", "map.yaml"
MEAN_FILES = MEAN_IMAGE, MEAN_NEURONS = "mean.tif", "mean_neurons.csv"  # of a results folder
FORMAT_VERSIONS = {MODEL: 3, RESULTS: 1, ATLAS: 2, MAP: 1}
# The shipped model's manifest takes half a second to parse, and each verb reads it.
_parse_yaml = lru_cache(8)(yaml.safe_load)


def require_supported(version: int, newest: int, name: object) -> None:
    if version > newest:
        raise CenderError(
            f"{name} has format {version}, which is newer than cender {__version__} reads; "
            "upgrade cender."
        )


def write_manifest(path: Path, content: dict[str, Any]) -> None:
    stamp = {"format_version": FORMAT_VERSIONS[path.name], "cender_version": __version__}
    text = yaml.safe_dump(
        stamp | content, sort_keys=False, allow_unicode=True, default_flow_style=None
    )
    path.write_text(text, "utf-8", newline="\n")


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        content = deepcopy(_parse_yaml(read_text(path)))
    except yaml.YAMLError as error:
        raise CenderError(f"{path} is damaged ({one_line(error)}); restore it.") from None
    if not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise CenderError(f"{path} has no format_version; restore the file that cender wrote.")
    require_supported(content["format_version"], FORMAT_VERSIONS[path.name], path)
    return content
