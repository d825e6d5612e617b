"""report.html: one file that needs no network."""

from collections.abc import Collection, Mapping
from pathlib import Path
from string import Template
from typing import Any

from cender.core.results import Results
from cender.core.types import Array, Recording
from cender.core.version import __version__
from cender.report import sections, selection
from cender.report.behaviour import Tuning, pack_tuning
from cender.report.markup import Html, build_csp, join_html, make_printable, to_script_json
from cender.report.mean import pack_mean
from cender.report.overlay import render_overlay
from cender.report.payload import build_payload
from cender.report.projections import Framing, read_projection, render_jpeg
from cender.report.samples import Samples

REPORT, OVERLAY = "report.html", "overlay.png"
ASSETS = Path(__file__).with_name("assets")
REPORT_COLUMNS = {  # all that it shows of the long tables
    "neurons": ["t", "id", "x", "y", "confidence"],
    "filled": ["t", "id", "x", "y"],
    "intensities": ["t", "id", "filled", "flag"],
}
MAX_READ_ATTEMPTS = 5  # volumes, until one can be read for the overlay


def _read_assets(suffix: str) -> Html:
    """Join the assets. Scripts only declare things, so any order works if main.js is last."""
    files = sorted(
        ASSETS.glob(f"[a-z]*{suffix}"), key=lambda file: (file.stem == "main", file.name)
    )
    return Html("\n".join(file.read_text("utf-8") for file in files))


def _fill_template(**parts: object) -> bytes:
    script, style = _read_assets(".js"), _read_assets(".css")
    parts |= {"script": script, "style": style, "policy": build_csp(script, style)}
    # Substituting in one pass leaves a placeholder inside a user's text untouched.
    template = Template((ASSETS / "page.html").read_text("utf-8"))
    return template.substitute({name: join_html([part]) for name, part in parts.items()}).encode()


def _read_first(recording: Recording, times: list[int], channel: int) -> tuple[int, Array | None]:
    for t in times[:MAX_READ_ATTEMPTS]:
        if (projection := read_projection(recording, t, channel)) is not None:
            return t, projection
    return times[0] if times else 0, None


def render_report(
    recording: Recording,
    results: Results,
    channels: Mapping[str, int],
    skipped: Collection[int],
    settings: Mapping[str, Any],
    names: Mapping[int, str],
    tuning: Tuning | None = None,
) -> dict[str, bytes]:
    """Return report.html and overlay.png by name. `skipped` may map volumes to the reasons."""
    tables, voxel, channel = results.tables(), recording.voxel_size, channels["reference"]
    neurons, samples = tables["neurons"], Samples.from_results(results, len(recording))
    by_volume, by_neuron = samples.summarise_volumes(results), samples.summarise_neurons()
    if results.times is not None:
        by_volume["seconds"] = results.times.set_index("t")["seconds"]
    worst = selection.select_worst(by_volume, skipped)
    to_label = selection.select_to_label(results.to_label)

    candidates = selection.sort_typical_first(by_volume, skipped)
    typical, image = _read_first(recording, candidates, channel)
    shown = neurons[neurons["t"] == typical]
    overlay = render_overlay(image, recording.extent[:2], voxel, shown, typical)

    framing, images = Framing.fit(recording, neurons, samples.positions), dict[int, bytes | None]()
    for t in selection.select_for_images(recording, [typical, *worst, *to_label], skipped):
        projection = read_projection(recording, t, channel)
        images[t] = None if projection is None else render_jpeg(projection, voxel, framing, t)

    unit = sections.get_trace_unit(channels, settings)
    data = build_payload(samples, neurons, by_volume, framing, images, skipped)
    if results.mean is not None and results.mean_neurons is not None:
        data["mean"] = pack_mean(results.mean, results.mean_neurons)
    if tuning:
        has_mean = results.mean_neurons is not None
        data["tuning"] = pack_tuning(tuning, results.mean_neurons if has_mean else shown)
    safe_names = {str(id): make_printable(name) for id, name in names.items()}
    page = _fill_template(
        name=recording.name,
        title=sections.render_title(recording.name),
        description=sections.describe_recording(recording, channels),
        findings=sections.render_findings(results.findings),
        summary=sections.render_summary(by_volume, by_neuron, skipped),
        unit=unit,
        thinning=sections.describe_missing_images(images, len(recording), skipped),
        worst=sections.render_worst(worst, by_volume),
        to_label=sections.render_to_label(to_label, by_volume),
        skipped=sections.render_skipped(skipped),
        neurons=sections.render_neurons(by_neuron, names),
        settings=sections.render_settings(settings, results.calibration),
        version=__version__,
        data=to_script_json(data | {"unit": unit, "typical": typical, "names": safe_names}),
    )
    return {REPORT: page, OVERLAY: overlay}


def write_report(
    folder: Path,
    recording: Recording,
    results: Results,
    channels: Mapping[str, int],
    skipped: Collection[int],
    settings: Mapping[str, Any],
) -> None:
    for name, content in render_report(recording, results, channels, skipped, settings, {}).items():
        (folder / name).write_bytes(content)
