"""The report of earlier results, again with cell names or behaviour."""

import logging
from collections.abc import Mapping
from pathlib import Path

from cender.config import load_config
from cender.core.errors import CenderError
from cender.editing.paths import find_recording
from cender.execution.job import NO_EFFECT_ON_RESULTS
from cender.inputs.provenance import find_manifest, recorded_reading
from cender.inputs.recording import RecordingSource, measured_channels, open_recording
from cender.report.behaviour import Tuning
from cender.report.page import REPORT, render_report
from cender.store.digests import file_digest
from cender.store.results import read_results

log = logging.getLogger(__name__)


def _render_page(
    folder: Path, recording: RecordingSource | None, names: Mapping[int, str], tuning: Tuning | None
) -> bytes:
    manifest, config = find_manifest(folder), load_config(recorded_reading(folder))
    for file, digest in manifest["files"].items():
        path = folder / file
        if path.suffix == ".csv" and not (path.is_file() and file_digest(path) == digest):
            raise CenderError(f"{path} was changed; `cender run neurons=` makes new results.")
    with open_recording(
        find_recording(folder) if recording is None else recording, config
    ) as opened:
        if list(opened.shape) != manifest["recording"]["shape"]:
            raise CenderError(f"{opened.name} is not their recording; add recording=.")
        results = read_results(folder, manifest["ids_from"])
        channels = measured_channels(opened, config.channels)
        settings = {k: v for k, v in manifest["config"].items() if k not in NO_EFFECT_ON_RESULTS}
        skipped = manifest.get("skipped", {})
        return render_report(opened, results, channels, skipped, settings, names, tuning)[REPORT]


def render_later_report(
    folder: Path,
    recording: RecordingSource | None,
    names: Mapping[int, str],
    tuning: Tuning | None = None,
) -> bytes | None:
    """None if the results have no report, or if it cannot be made again."""
    if not folder.is_dir() or REPORT not in find_manifest(folder).get("files", {}):
        return None
    try:
        return _render_page(folder, recording, names, tuning)
    except CenderError as error:
        log.warning("There is no report with %s. %s", "behaviour" if tuning else "names", error)
        return None
