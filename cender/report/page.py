"""report.html: one file that needs no network."""

import base64
from collections.abc import Collection, Mapping
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import pandas as pd
import yaml

from cender.core.types import UNKNOWN, Recording
from cender.core.version import __version__
from cender.pipeline.results import Results
from cender.report.figures import activity_heat_map, labelled_projection

REPORT, OVERLAY = "report.html", "overlay.png"


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _summary(recording: Recording, neurons: pd.DataFrame, traces: pd.DataFrame) -> dict[str, str]:
    counts = neurons["t"].value_counts().reindex(range(len(recording)), fill_value=0)
    identified = int((neurons["id"] != UNKNOWN).sum())
    return {
        "Volumes": f"{len(recording)}, of which {(counts == 0).sum()} without neurons",
        "Voxel": " × ".join(f"{size:g}" for size in recording.voxel_size) + " µm",
        "Neurons per volume": f"{counts.median():.0f} (from {counts.min()} to {counts.max()})",
        "Identities": str(traces.shape[1] - 1),
        "Neurons with an identity": f"{identified / max(len(neurons), 1):.1%}",
    }


def write_report(
    folder: Path,
    recording: Recording,
    results: Results,
    channels: Mapping[str, int],
    skipped: Collection[int],
    settings: Mapping[str, Any],
) -> None:
    neurons, traces = results.tables()["neurons"], results.tables()["traces"]
    unit = "ΔR/R0" if "activity" in channels else "ΔF/F0"
    # A volume of median fullness, so that the picture does not flatter the run.
    counts = neurons["t"].value_counts().sort_index().sort_values(kind="stable")
    times = [t for t in [*counts.index] or range(len(recording)) if t not in skipped]
    t = int(times[len(times) // 2] if times else counts.index[0])
    volume = recording.read(t, channels["reference"])
    overlay = labelled_projection(volume, recording.voxel_size, neurons[neurons["t"] == t])
    heat_map = "<p>No neuron has a trace.</p>"
    if traces.iloc[:, 1:].notna().to_numpy().any():
        heat_map = _image(activity_heat_map(traces, unit), "Heat map of activity")

    rows = list(_summary(recording, neurons, traces).items())
    if skipped:
        rows.insert(1, ("Skipped volumes", f"{len(skipped)}; results.yaml says why"))
    page = Template(Path(__file__).with_suffix(".html").read_text("utf-8")).substitute(
        name=escape(recording.name),
        summary="".join(f"<tr><th>{label}</th><td>{value}</td></tr>" for label, value in rows),
        t=t,
        projection=_image(overlay, "Projection with identities"),
        unit=unit,
        heat_map=heat_map,
        version=__version__,
        settings=escape(yaml.safe_dump(settings, sort_keys=False, default_flow_style=None)),
    )
    (folder / OVERLAY).write_bytes(overlay)
    (folder / REPORT).write_text(page, "utf-8", errors="replace")
