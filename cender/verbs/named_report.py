"""The report of earlier results, again with cell names."""

import logging
from collections.abc import Mapping
from pathlib import Path

from cender.core.errors import CenderError
from cender.editing.whereabouts import recording_of
from cender.pipeline.config import load_config
from cender.pipeline.digests import file_digest
from cender.pipeline.extracting import measured_channels
from cender.pipeline.provenance import manifest_of, reading_settings
from cender.pipeline.recordings import RecordingSource, open_recording
from cender.pipeline.results import read_results
from cender.report.page import REPORT, report_files
from cender.verbs.job import NO_EFFECT_ON_RESULTS

NAMED_REPORT = "named_report.html"

log = logging.getLogger(__name__)


def _page(folder: Path, recording: RecordingSource | None, names: Mapping[int, str]) -> bytes:
    manifest, config = manifest_of(folder), load_config(reading_settings(folder))
    for file, digest in manifest["files"].items():
        path = folder / file
        if path.suffix == ".csv" and not (path.is_file() and file_digest(path) == digest):
            raise CenderError(f"{path} was changed; `cender run neurons=` makes new results.")
    with open_recording(recording_of(folder) if recording is None else recording, config) as opened:
        if list(opened.shape) != manifest["recording"]["shape"]:
            raise CenderError(f"{opened.name} is not their recording; add recording=.")
        results = read_results(folder, manifest["ids_from"])
        channels = measured_channels(opened, config.channels)
        settings = {k: v for k, v in manifest["config"].items() if k not in NO_EFFECT_ON_RESULTS}
        skipped = manifest.get("skipped", {})
        return report_files(opened, results, channels, skipped, settings, names)[REPORT]


def named_report(
    folder: Path, recording: RecordingSource | None, names: Mapping[int, str]
) -> bytes | None:
    """None if the results have no report, or if it cannot be made again."""
    if not folder.is_dir() or REPORT not in manifest_of(folder).get("files", {}):
        return None
    try:
        return _page(folder, recording, names)
    except CenderError as error:
        log.warning("There is no report with names. %s", error)
        return None
