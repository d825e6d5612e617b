"""Every part, in groups. text/GROUP.md describes each group."""

import difflib
from collections.abc import Sequence

from cender.benchmarks.part import Part
from cender.benchmarks.parts import (
    acquisition,
    atlas_paper,
    behaviour,
    detection,
    detector_training,
    following,
    identity,
    image_trackers,
    images,
    live,
    name_faults,
    name_images,
    names,
    paper_detection,
    paper_recognition,
    paper_speed,
    posture,
    real_images,
    report,
    run_cost,
    traces,
    trackers,
)
from cender.core.errors import CenderError

GROUPS: dict[str, list[Part]] = {
    "paper": [*paper_detection.PARTS, *paper_recognition.PARTS, *paper_speed.PARTS],
    "identity": identity.PARTS,
    "trackers": [*trackers.PARTS, *image_trackers.PARTS],
    "following": [*following.PARTS, *live.PARTS],
    "posture": posture.PARTS,
    "detection": [*detection.PARTS, *real_images.PARTS, *detector_training.PARTS],
    "images": images.PARTS,
    "acquisition": acquisition.PARTS,
    "traces": traces.PARTS,
    "behaviour": behaviour.PARTS,
    "names": [*names.PARTS, *name_faults.PARTS, *name_images.PARTS],
    "atlas-paper": atlas_paper.PARTS,
    "batch": run_cost.PARTS,
    "report": report.PARTS,
}


def select_parts(asked: str | Sequence[str] | None) -> list[Part]:
    """Return the named parts and groups' parts in the page's order, or all parts for None."""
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
