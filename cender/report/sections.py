"""The parts of the page that are text and tables."""

from collections.abc import Collection, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import yaml

from cender.core.results import Finding
from cender.core.types import Recording
from cender.io.tables import TRACE_ROLES
from cender.report.markup import Html, join_html, tag

MAX_SKIPPED_LISTED = 8
REASONS = {"posture": "new posture", "doubt": "doubtful ids"}


def _format_percent(value: float) -> str:
    """Format a fraction so that only exactly 1 reads 100%, and only exactly 0 reads 0%."""
    if np.isnan(value):
        return "−"
    return f"{np.clip(value, 0.001, 0.999):.1%}" if 0 < value < 1 else f"{value:.0%}"


def _format_decimal(value: float) -> str:
    return "−" if np.isnan(value) else f"{value:.2f}"


def _render_row(heading: object, *cells: object) -> Html:
    return tag("tr", tag("th", heading), *(tag("td", cell) for cell in cells))


def render_title(name: str) -> Html:
    """Render a path with its folders in small type."""
    start = max(name.rstrip("/\\").rfind(separator) for separator in "/\\") + 1
    return tag("bdi", tag("small", name[:start]), name[start:])


def describe_recording(recording: Recording, channels: Mapping[str, int]) -> str:
    slices, rows, columns = recording.shape[2:]
    voxel = " × ".join(f"{size:g}" for size in recording.voxel_size)
    roles = ", ".join(
        f"{role if role in TRACE_ROLES else 'also'} channel {channel}"
        for role, channel in channels.items()
    )
    return f"{columns} × {rows} × {slices} voxels of {voxel} µm; {roles}"


def render_findings(findings: Sequence[Finding]) -> Html:
    """Render those that the user must act on first, and as warnings."""
    return join_html(
        tag(
            "p",
            tag("b", f"{finding.check.capitalize()}. "),
            finding.message,
            class_="card finding" if finding.handled else "card finding warning",
        )
        for finding in sorted(findings, key=lambda finding: finding.handled)
    )


def get_trace_unit(channels: Mapping[str, int], settings: Mapping[str, Any]) -> str:
    """With traces.motion=null, the activity channel is not divided by the reference."""
    divided = "activity" in channels and settings.get("traces", {}).get("motion", True)
    return "ΔR/R0" if divided else "ΔF/F0"


def render_summary(by_volume: pd.DataFrame, by_id: pd.DataFrame, skipped: Collection[int]) -> Html:
    counts, notes = by_volume["neurons"].astype(int), []
    if "seconds" in by_volume:
        notes.append(f"over {by_volume['seconds'].max() - by_volume['seconds'].min():,.1f} s")
    if len(skipped) < len(counts):
        counts = counts.drop([*skipped])  # their number of neurons is unknown
    if empty := int((counts == 0).sum()):
        notes.append(f"{empty:,} without neurons")
    found = (by_volume["found"] * len(by_id)).sum().round()
    identified = found / max(by_volume["neurons"].sum(), 1)
    facts = {
        "Volumes": (f"{len(by_volume):,}", "; ".join(notes)),
        "Skipped volumes": (f"{len(skipped):,}", "left empty in the traces"),
        "Neurons per volume": (f"{counts.median():.0f}", f"from {counts.min()} to {counts.max()}"),
        "Identities": (len(by_id), f"for {_format_percent(identified)} of the neurons"),
        "Coverage": (_format_percent(by_id["traced"].mean()), "of the traces' samples"),
        "Confidence": (_format_decimal(by_volume["confidence"].median()), "in the median volume"),
    }
    if not skipped:
        del facts["Skipped volumes"]
    return join_html(_render_row(name, *fact) for name, fact in facts.items())


def _render_volumes(notes: Mapping[int, str], by_volume: pd.DataFrame, if_none: str) -> Html:
    def item(t: int, note: str) -> Html:
        seconds = by_volume["seconds"][t] if "seconds" in by_volume else np.nan
        time = tag("small", "" if np.isnan(seconds) else f"{seconds:.1f} s")
        return tag("li", tag("button", tag("b", t), time, tag("span", note), data_t=t))

    items = [item(t, note) for t, note in notes.items()]
    return tag("ol", *items, class_="volumes") if items else tag("p", if_none, class_="hint")


def render_worst(worst: list[int], by_volume: pd.DataFrame) -> Html:
    quality, counts = by_volume["quality"], by_volume["neurons"]
    notes = {t: f"quality {quality[t]:.2f}" if counts[t] else "no neurons" for t in worst}
    return _render_volumes(notes, by_volume, "None.")


def render_to_label(to_label: Mapping[int, list[str]], by_volume: pd.DataFrame) -> Html:
    notes = {t: ", ".join(REASONS.get(key, key) for key in keys) for t, keys in to_label.items()}
    return _render_volumes(notes, by_volume, "None is suggested.")


def render_skipped(skipped: Collection[int]) -> Html:
    """Render the skipped volumes, with their reasons if `skipped` maps each volume to one."""
    if not skipped:
        return Html()
    steps = groupby(enumerate(sorted(skipped)), lambda pair: pair[1] - pair[0])
    runs, items = [[t for _, t in run] for _, run in steps], []
    for first, *rest in runs[:MAX_SKIPPED_LISTED]:
        reason = skipped[first] if isinstance(skipped, Mapping) else ""
        span = f"{first} to {rest[-1]}" if rest else first
        items.append(tag("li", tag("button", tag("b", span), tag("bdi", reason), data_t=first)))
    hint = "results.yaml has all of them, each with its reason."
    parts = tag("h2", "Skipped"), tag("p", hint, class_="hint"), tag("ol", *items, class_="volumes")
    return tag("section", *parts, id="skipped", class_="card")


def render_neurons(by_id: pd.DataFrame, names: Mapping[int, str]) -> Html:
    """Render a row per neuron, the least covered first. Columns sort by `data-value`."""
    formats = {"found": _format_percent, "traced": _format_percent, "confidence": _format_decimal}

    def row(id: int, values: dict[str, float]) -> Html:
        cells = [
            tag("td", formats.get(name, str)(value), data_value=f"{np.nan_to_num(value, nan=-1):g}")
            for name, value in values.items()
        ]
        button = tag("button", f"{id} {names[id]}" if id in names else id)
        return tag("tr", tag("th", button, data_value=id), *cells, data_id=id)

    ordered = by_id.sort_values("traced", kind="stable").to_dict("index")
    return join_html(row(id, values) for id, values in ordered.items())


def describe_missing_images(
    images: Mapping[int, bytes | None], volumes: int, skipped: Collection[int]
) -> str:
    read = sum(image is not None for image in images.values())
    notes = []
    if len(images) + len(skipped) < volumes:
        notes.append(
            f"To save space, only {read:,} of the {volumes:,} volumes have an image: "
            "evenly spaced ones and those listed. All have their marks and traces."
        )
    if read < len(images):
        notes.append(f"{len(images) - read:,} of the volumes could not be read for this page.")
    return " ".join(notes)


class _InlineListDumper(yaml.SafeDumper):
    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> Any:
        return super().represent_sequence(tag, sequence, flow_style=True)


def render_settings(settings: Mapping[str, Any], calibration: pd.DataFrame | None) -> Html:
    def group(name: str, values: Any) -> Html:
        text = yaml.dump(values, Dumper=_InlineListDumper, sort_keys=False, allow_unicode=True)
        return tag("div", tag("h3", name), tag("pre", text))

    groups = {name: value for name, value in settings.items() if isinstance(value, dict)}
    groups = {"general": {k: v for k, v in settings.items() if k not in groups}} | groups
    if calibration is not None:
        fitted = zip(calibration["quantity"].tolist(), calibration["value"].tolist(), strict=True)
        groups["fitted to this recording"] = dict(fitted)
    return join_html(group(name, values) for name, values in groups.items() if values)
