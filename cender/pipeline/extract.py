"""The last stage of a run: measuring the identified neurons, and making their traces."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from cender.acquisition.channels import describe_swap, is_reference_active
from cender.config import Config
from cender.core.errors import CenderError
from cender.core.paths import as_path
from cender.core.results import Finding, Results
from cender.core.sections import SplitResults, Spool, select_volumes, split_recording
from cender.core.steps import Tables
from cender.core.types import UNKNOWN, Array, Recording
from cender.execution.resuming import StepCache
from cender.execution.steps import Step, split_into_chunks
from cender.geometry import affine
from cender.inputs.bleed_through import load_bleed_through
from cender.inputs.recording import measured_channels
from cender.io.point_pairs import read_beads
from cender.store.digests import json_digest, table_digest
from cender.traces.activity import compute_traces, decode_flags, warn_of_empty_samples
from cender.traces.bleed_through import unmix_channels
from cender.traces.calibration import Calibration
from cender.traces.settings import TraceSettings
from cender.traces.tables import (
    ChannelMap,
    calibrate_step,
    describe_map,
    flag_bad_slices,
    list_samples,
    measure_chunk,
    sample_neurons,
)

MAX_BEAD_ERROR = 1.0  # µm from where the map puts it
MAX_ORDER_VOLUMES, MAX_ORDER_LAG = 2000, 10  # in which the channels' order is tested

log = logging.getLogger(__name__)


def load_channel_map(settings: TraceSettings, recording: Recording) -> ChannelMap | None:
    """The map that the user gave or that their beads give; None if it is to be estimated."""
    if not settings.beads:
        if settings.transform == "auto":
            return None
        return np.array(settings.transform or affine.IDENTITY), {}
    sheet, reference, activity = read_beads(as_path(settings.beads), recording.extent)
    transform = affine.fit_affine(reference, activity)
    residuals = affine.measure_residuals(transform, reference, activity)
    if residuals.max() > MAX_BEAD_ERROR:
        raise CenderError(
            f"{sheet.name}, line {sheet.cells.index[residuals.argmax()]}: this bead is "
            f"{residuals.max():.1f} µm from where the map of all {len(residuals)} puts it. Check "
            "that each line has one bead in both channels, and that they are spread over the image."
        )
    return transform, describe_map(transform, reference, activity)


def load_given_transform(recording: Recording, config: Config) -> Array | None:
    given = load_channel_map(config.traces, recording)
    return given[0] if given else None


def require_measurable(recording: Recording, config: Config) -> None:
    """A wrong channel or table of beads should fail before the long work."""
    load_bleed_through(measured_channels(recording, config.channels), config.traces)
    load_channel_map(config.traces, recording)


def calibrate_recording(
    steps: StepCache, neurons: pd.DataFrame, channels: dict[str, int], config: Config
) -> pd.DataFrame:
    """The table of the nuclei's size and the channels' maps and bleed-through."""
    sample, settings = sample_neurons(neurons), config.traces
    given = {}
    if stated := load_channel_map(settings, steps.recording):
        is_aligned = settings.transform is None and not settings.beads  # which holds for them all
        given = dict.fromkeys(channels if is_aligned else ["activity"], stated)
    name = f"calibrated-{len(channels)}-{table_digest(sample)[:16]}"
    step = Step(name, partial(calibrate_step, sample, channels, given))
    table = steps.run(step, "Calibrating")["calibration"]
    if len(channels) == 1 or not (shares := load_bleed_through(channels, settings)):
        return table
    return replace(Calibration.from_table(table), bleed_through=shares).to_table()


def _split_into_sections(tracked: SplitResults) -> SplitResults:
    """Split results that were tracked whole, so that every verb measures the same sections."""
    sections = split_recording(tracked.sections[-1].stop)
    if len(sections) == len(tracked.sections):
        return tracked
    whole = tracked.join()
    return replace(tracked, sections=sections).with_tables(
        select_volumes(whole, s) for s in sections
    )


def _measure_recording(steps: StepCache, tracked: SplitResults, config: Config) -> SplitResults:
    settings, tracked = config.traces, _split_into_sections(tracked)
    if settings.aperture != "sphere" and "regions" not in tracked.pieces:
        log.warning("These neurons have no regions, so each is measured in a sphere.")

    def get_samples(part: Results) -> pd.DataFrame:
        return list_samples(part.neurons, part.filled, settings)

    channels = measured_channels(steps.recording, config.channels)
    table = calibrate_recording(steps, get_samples(tracked.sample(config.seed)), channels, config)
    calibration = Calibration.from_table(table)

    def plan(section: range, part: Results) -> list[Step]:
        samples, planned = get_samples(part), list[Step]()
        regions = None if settings.aperture == "sphere" else part.regions
        for chunk in split_into_chunks(section, config.chunk_size):
            rows = samples.iloc[slice(*samples["t"].searchsorted([chunk[0], chunk[-1] + 1]))]
            if len(rows) or not planned:  # even a table without rows has its columns
                boxes = None if regions is None else regions[regions["t"].isin(chunk)]
                digests = [table_digest(t) for t in (rows, boxes, table) if t is not None]
                name = f"measured-{chunk[0]}-{json_digest(digests)[:16]}"
                shared = channels, calibration, settings, config.batch_size
                task = partial(measure_chunk, rows, boxes, *shared)
                planned.append(Step(name, task, rows["t"].nunique()))
        return planned

    def finish(part: Results, chunks: list[Tables]) -> Results:
        intensities = pd.concat([tables["intensities"] for tables in chunks], ignore_index=True)
        if slices := [tables["slices"] for tables in chunks if "slices" in tables]:
            optics = calibration, steps.recording.voxel_size, settings
            intensities = flag_bad_slices(
                intensities, get_samples(part), pd.concat(slices), *optics
            )
        return Results(intensities=intensities)

    volumes = sum(n["t"][n["id"] != UNKNOWN].nunique() for n in tracked.pieces["neurons"])
    done = steps.run_groups(map(plan, tracked.sections, tracked), "Measuring", volumes)
    return tracked.with_tables(map(finish, tracked, done)).with_shared(calibration=table)


def list_times(recording: Recording) -> pd.DataFrame | None:
    """Return each volume's seconds from the first: the file's own, or else those of the rate."""
    t, own = np.arange(len(recording)), recording.read_times()
    if own is not None and (known := np.flatnonzero(np.isfinite(own))).size > 1:
        seconds = make_interp_spline(known, own[known], k=1)(t)
    elif recording.rate:
        seconds = t / recording.rate
    else:
        return None
    return pd.DataFrame({"t": t, "seconds": (seconds - seconds[0]).round(6)})


def _check_channel_order(
    intensities: pd.DataFrame, findings: Sequence[Finding], config: Config
) -> list[Finding]:
    """The finished samples show a swap that was too weak for the check of the acquisition."""
    reference, activity = config.channels.reference, config.channels.activity
    known = any(finding.check == "channel order" for finding in findings)
    if known or activity is None or "activity_signal" not in intensities:
        return []
    usable = intensities[intensities["flag"].isna() & (intensities["t"] < MAX_ORDER_VOLUMES)]
    signals = usable.pivot(index="t", columns="id", values=["reference_signal", "activity_signal"])
    if (lag := min(len(signals) // 2, MAX_ORDER_LAG)) < 2:
        return []
    signals = signals.where(signals > 0)
    series = np.stack([signals["reference_signal"], signals["activity_signal"]])
    if not is_reference_active(series, lag):
        return []
    log.warning("%s", (finding := describe_swap(reference, activity)).message)
    return [finding]


def extract_traces(steps: StepCache, tracked: SplitResults, config: Config) -> SplitResults:
    """Add the traces and intensities of the neurons with an id. A tracker's own stand."""
    has_own = "intensities" in tracked.pieces
    measured = tracked if has_own else _measure_recording(steps, tracked, config)
    pieces = Spool(tracked.folder, map(decode_flags, measured.pieces["intensities"]))
    results = replace(tracked, pieces={**tracked.pieces, "intensities": pieces})
    roles, calibration = (
        measured_channels(steps.recording, config.channels),
        measured.shared.calibration,
    )
    signals = [f"{role}_{part}" for role in roles for part in ("signal", "error")]
    samples = results.gather("intensities", ["t", "id", *signals, "flag"])
    if config.traces.bleed_through:
        samples = unmix_channels(samples, Calibration.from_table(calibration).bleed_through)
    warn_of_empty_samples(samples, config.traces)
    traces = compute_traces(samples, len(steps.recording), config.traces)
    findings = tracked.shared.findings
    return results.with_shared(
        traces=(traces.round(4) + 0.0).reset_index(),
        times=list_times(steps.recording),
        calibration=calibration,
        findings=(*findings, *_check_channel_order(samples, findings, config)),
    )
