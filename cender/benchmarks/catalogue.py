"""Every part, by the group whose text, text/GROUP.md, describes it."""

import difflib
from collections.abc import Sequence

from cender.benchmarks.part import Part
from cender.benchmarks.parts import (
    atlas_paper,
    corrections,
    detection,
    detection_speed,
    hulls,
    identity,
    identity_speed,
    image_trackers,
    images,
    name_faults,
    name_images,
    names,
    paper_detection,
    paper_figures,
    paper_speed,
    paper_tables,
    posture,
    recording_length,
    report,
    traces,
    trackers,
)
from cender.core.errors import CenderError

GROUPS: dict[str, list[Part]] = {
    "paper": [
        *paper_detection.PARTS,
        *paper_tables.PARTS,
        *paper_figures.PARTS,
        *paper_speed.PARTS,
    ],
    "identity": [*identity.PARTS, *corrections.PARTS, *identity_speed.PARTS],
    "trackers": [*trackers.PARTS, *image_trackers.PARTS],
    "posture": posture.PARTS,
    "detection": [*detection.PARTS, *detection_speed.PARTS],
    "images": images.PARTS,
    "traces": traces.PARTS,
    "names": [*names.PARTS, *name_faults.PARTS, *name_images.PARTS],
    "atlas-paper": [*atlas_paper.PARTS, *hulls.PARTS],
    "batch": recording_length.PARTS,
    "report": report.PARTS,
}


def select_parts(asked: str | Sequence[str] | None) -> list[Part]:
    """The parts of those names or groups, in the page's order; all of them for None."""
    parts = {part.name: part for group in GROUPS.values() for part in group}
    if asked is None:
        return list(parts.values())
    wanted = set()
    for name in [asked] if isinstance(asked, str) else asked:
        if name not in parts and name not in GROUPS:
            similar = difflib.get_close_matches(name, [*GROUPS, *parts], 1)
            hint = f"did you mean {similar[0]}?" if similar else f"use {', '.join(GROUPS)}."
            raise CenderError(f"There is no part or group {name}; {hint}")
        wanted |= {part.name for part in GROUPS.get(name) or [parts[name]]}
    return [part for name, part in parts.items() if name in wanted]
