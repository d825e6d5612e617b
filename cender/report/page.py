"""report.html: one file that needs no network."""

from collections.abc import Collection, Mapping
from pathlib import Path
from string import Template
from typing import Any

from cender.core.types import Array, Recording
from cender.core.version import __version__
from cender.pipeline.results import Results
from cender.report import choosing, sections
from cender.report.framing import Framing
from cender.report.markup import Html, content_security_policy, joined, legible, script_json
from cender.report.overlay import overlay_png
from cender.report.payload import payload
from cender.report.projections import framed_jpeg, projection_of
from cender.report.samples import Samples

REPORT, OVERLAY = "report.html", "overlay.png"
ASSETS = Path(__file__).with_name("assets")
MOST_TRIED = 5  # volumes, until one can be read for the overlay


def _inlined(suffix: str) -> Html:
    """The scripts only declare things, so their order is free but for main.js, which is last."""
    files = sorted(ASSETS.glob(f"[a-z]*{suffix}"), key=lambda it: (it.stem == "main", it.name))
    return Html("\n".join(file.read_text("utf-8") for file in files))


def _filled_in(**parts: object) -> bytes:
    script, style = _inlined(".js"), _inlined(".css")
    parts |= {"script": script, "style": style, "policy": content_security_policy(script, style)}
    # One pass: a placeholder inside a user's text is never looked at.
    template = Template((ASSETS / "page.html").read_text("utf-8"))
    return template.substitute({name: joined([part]) for name, part in parts.items()}).encode()


def _first_readable(
    recording: Recording, times: list[int], channel: int
) -> tuple[int, Array | None]:
    for t in times[:MOST_TRIED]:
        if (projection := projection_of(recording, t, channel)) is not None:
            return t, projection
    return times[0] if times else 0, None


def report_files(
    recording: Recording,
    results: Results,
    channels: Mapping[str, int],
    skipped: Collection[int],
    settings: Mapping[str, Any],
    names: Mapping[int, str],
) -> dict[str, bytes]:
    """report.html and overlay.png. `skipped` may map each of its volumes to the reason."""
    tables, voxel, channel = results.tables(), recording.voxel_size, channels["reference"]
    neurons, samples = tables["neurons"], Samples.of(results, len(recording))
    by_volume, by_neuron = samples.by_volume(results), samples.by_neuron()
    if results.times is not None:
        by_volume["seconds"] = results.times.set_index("t")["seconds"]
    worst = choosing.worst_volumes(by_volume, skipped)
    to_label = choosing.volumes_to_label(results.to_label)

    typical, shown = _first_readable(recording, choosing.typical_first(by_volume, skipped), channel)
    own = neurons[neurons["t"] == typical]
    overlay = overlay_png(shown, recording.extent[:2], voxel, own, typical)

    framing, images = Framing.of(recording, neurons, samples.positions), dict[int, bytes | None]()
    for t in choosing.volumes_with_images(recording, [typical, *worst, *to_label], skipped):
        projection = projection_of(recording, t, channel)
        images[t] = None if projection is None else framed_jpeg(projection, voxel, framing, t)

    unit = sections.unit(channels, settings)
    data = payload(samples, neurons, by_volume, framing, images, skipped)
    legible_names = {str(id): legible(name) for id, name in names.items()}
    page = _filled_in(
        name=recording.name,
        title=sections.title(recording.name),
        description=sections.description(recording, channels),
        summary=sections.summary(by_volume, by_neuron, skipped),
        unit=unit,
        thinning=sections.thinning(images, len(recording), skipped),
        worst=sections.worst_list(worst, by_volume),
        to_label=sections.to_label_list(to_label, by_volume),
        skipped=sections.skipped_section(skipped),
        neurons=sections.neuron_rows(by_neuron, names),
        settings=sections.settings_groups(settings, results.calibration),
        version=__version__,
        data=script_json(data | {"unit": unit, "typical": typical, "names": legible_names}),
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
    for name, content in report_files(recording, results, channels, skipped, settings, {}).items():
        (folder / name).write_bytes(content)
