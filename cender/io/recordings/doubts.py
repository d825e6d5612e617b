"""Readings that the files allow, but that are probably not what was recorded."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from cender.core.errors import CenderError
from cender.core.types import Recording
from cender.io.recordings.listing import below_common_folder, passed_over
from cender.io.recordings.numbering import WORDS

DEEPEST = 200.0  # µm; a worm is under 100 thick
COLOURS = "red|green|e?gfp|(?:tag)?rfp|gcamp|mcherry"

log = logging.getLogger(__name__)


def check_depth(recording: Recording, axes: str, told: bool) -> None:
    """Fiji calls the planes of any plain stack slices, or frames. `told`: the user named them."""
    volumes, _, slices, *_ = recording.shape
    fix = "if it is a run of z-stacks, give reading.slices= for each"
    if (depth := (slices - 1) * recording.voxel_size.z) > DEEPEST:
        doubt = f"A volume of {recording.name} would be {slices} slices and {depth:.0f} µm deep"
        if not told:
            raise CenderError(f"{doubt}; {fix}. If it is that deep, give axes={axes}.")
        log.warning("%s; %s.", doubt, fix)
    if slices == 1 < volumes and not told:
        log.warning(
            "%s is read as %d volumes of one slice; %s. axes=%s silences this.",
            *(recording.name, volumes, fix, axes),
        )


def warn_of_passed_over(source: Path) -> None:
    if folders := passed_over(source):
        log.warning(
            "%d folder(s) of images in %s, such as %s, are not read, since there are image files "
            "beside them. A glob can name the folders alone.",
            *(len(folders), source, Path(folders[0]).name),
        )


def _alike_but_for(words: str, names: Sequence[str]) -> tuple[str, str] | None:
    pattern, seen = re.compile(rf"(?<![a-z])(?:{words})(?![a-z])"), dict[str, str]()
    for name in below_common_folder(names):
        if (first := seen.setdefault(pattern.sub("*", name.lower()), name)) != name:
            return first, name
    return None


def _counting(axis: str) -> str:
    return f"(?:{'|'.join(word for word in WORDS if WORDS[word] == axis)})[-_ ]?[0-9]+"


def warn_of_parts(names: Sequence[str]) -> None:
    """Of recordings that are about to be analysed one by one."""
    for words, kind, fix in (
        (f"{_counting('C')}|{COLOURS}", "channels", "reading.channel_files="),
        (_counting("T"), "successive parts", "reading.join=true"),
    ):
        if pair := _alike_but_for(words, names):
            log.warning(
                "%s and %s are taken as separate recordings. If they are %s of one, add %s.",
                *(*pair, kind, fix),
            )
