"""Following a recording while it is written, and saving it as an ordinary run when it ends."""

import logging
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cender.core.errors import CenderError
from cender.core.paths import atomic_write
from cender.core.results import Results
from cender.core.types import UNKNOWN, Recording
from cender.execution.resuming import StepCache, open_steps
from cender.inputs.arrivals import Arrival, Arrivals
from cender.io.manifests import RESULTS
from cender.io.tables import XYZ, NeuronTables
from cender.pipeline.check import examine_recording, require_trained_channel, use_channel_names
from cender.pipeline.extract import extract_traces, load_given_transform
from cender.pipeline.live import NO_NEURONS, LiveRun
from cender.pipeline.run import RUN_FILES, RunPlan, draw_report
from cender.report.live import render_end, render_live, render_status
from cender.report.projections import scale_projection
from cender.store.folders import claim_folder
from cender.store.results import save_results
from cender.tracking.base import Identities
from cender.tracking.quality import fill_gaps_and_score

LIVE_PAGE, LIVE_TABLE = "live.html", "live.csv"
PAGE_INTERVAL = 1.0  # seconds
MIN_BACKLOG = 10  # volumes that wait, before the user is told

log = logging.getLogger(__name__)


class _Watcher:
    """Keeps live.csv and live.html up to date."""

    def __init__(self, plan: RunPlan, name: str, out: Path) -> None:
        self.plan, self.tables, self.count = plan, dict[int, pd.DataFrame](), 0
        self._name, self._out = name, out
        self._live: LiveRun | None = None
        self._shown_at, self._backlog = 0.0, 0
        (out / LIVE_TABLE).write_text(",".join(["t", *NO_NEURONS]) + "\n", "utf-8", newline="")
        self.show(render_status(name, "Waiting for the first volumes."))

    def show(self, page: bytes) -> None:
        with suppress(PermissionError), atomic_write(self._out / LIVE_PAGE) as file:
            file.write_bytes(page)  # Windows refuses while a browser reads it
        self._shown_at = time.monotonic()

    def add(self, arrival: Arrival) -> None:
        if arrival.channels is not None:
            live = self._open_run(arrival.recording)
            tables = live.push(arrival.t, arrival.channels)
            self.tables |= tables
            self._append(arrival.t, tables[arrival.t])
            self._report_backlog(arrival.waiting)
            if time.monotonic() - self._shown_at > PAGE_INTERVAL or not arrival.waiting:
                self._show_volume(arrival, live)
        self.count = arrival.t + 1

    def finish(self) -> None:
        """A recording may end before enough volumes have come to learn from."""
        if self._live and not self._live.has_learned:
            self.tables |= self._live.learn()

    def _open_run(self, recording: Recording) -> LiveRun:
        if self._live is None:
            job = use_channel_names(self.plan.job, recording)
            require_trained_channel(self.plan.trained_channel, job, recording)
            self.plan = replace(self.plan, job=job)
            self._live = LiveRun(self.plan, recording)
        return self._live

    def _append(self, t: int, table: pd.DataFrame) -> None:
        rows = table.set_axis([t] * len(table)).to_csv(header=False, lineterminator="\n")
        with (self._out / LIVE_TABLE).open("a", encoding="utf-8", newline="") as file:
            file.write(rows)

    def _report_backlog(self, waiting: int) -> None:
        if waiting >= max(MIN_BACKLOG, 2 * self._backlog):
            log.warning("Behind the microscope by %d volumes. None is skipped.", waiting)
            self._backlog = waiting
        elif self._backlog and not waiting:
            log.info("Caught up with the microscope.")
            self._backlog = 0

    def _show_volume(self, arrival: Arrival, live: LiveRun) -> None:
        assert arrival.channels
        config, t = self.plan.job.config, arrival.t
        status = f"Volume {t}: {len(self.tables[t])} neurons."
        if not live.has_learned:
            status += f" The animal is learned from the first {config.live.learn_from} volumes."
        if arrival.waiting:
            status += f" Behind the microscope by {arrival.waiting} volume(s)."
        projection = scale_projection(arrival.channels[config.channels.reference])
        shown = projection, arrival.recording.voxel_size, self.tables, t
        self.show(render_live(self._name, status, live.findings, *shown))


def _require_free_folder(out: Path, overwrite: bool) -> None:
    """The results' own check would come only when the recording has ended."""
    names = (*RUN_FILES, RESULTS, LIVE_TABLE, LIVE_PAGE)
    if not overwrite and (used := [name for name in names if (out / name).exists()]):
        raise CenderError(
            f"{out / used[0]} is from an earlier command; give another out=, or overwrite=true to "
            "replace it."
        )


def _complete(plan: RunPlan, found: pd.DataFrame, steps: StepCache) -> Results:
    """Score the volumes and measure them again, now with the whole recording in view."""
    answer = Identities(found["id"].to_numpy(), found["confidence"].to_numpy())
    neurons = found[["t", "id", *XYZ]].assign(id=UNKNOWN, neuron=found.groupby("t").cumcount())
    tracker, length = plan.tracker, len(steps.recording)
    tracked = fill_gaps_and_score(
        NeuronTables(neurons), answer, tracker.labelled, tracker.settings, length, settled=True
    )
    transform = load_given_transform(steps.recording, plan.job.config)
    findings, detection = examine_recording(steps.recording, plan.job, True, transform)
    tracked = replace(tracked, findings=(*findings, *detection.notes), ids_from=tracker.ids_from)
    return extract_traces(steps, steps.hold(tracked), plan.job.config).join()


def _save(watcher: _Watcher, arrivals: Arrivals, source: Path, out: Path) -> Results:
    tables = {t: table for t, table in sorted(watcher.tables.items()) if len(table)}
    count, plan = max(watcher.count, max(tables) + 1), watcher.plan
    log.info("Making the results of %d volumes.", count)
    watcher.show(render_status(str(source), f"Ended after {count} volumes. Making the results."))
    found = pd.concat(tables, names=["t"]).reset_index(0).reset_index(drop=True)
    recording = arrivals.get_recording(count)
    output = plan.job.output(out, RUN_FILES, {"input": source}, recording=recording, **plan.facts)
    with open_steps(source, recording, plan.job.config, None, output) as steps:
        results = _complete(plan, found, steps)
        for t in set(range(count)) - set(watcher.tables):
            steps.skipped.setdefault(t, "It could not be read while it was watched.")
        save_results(results, output, steps.skipped, draw_report(plan.job, results, steps))
    watcher.show(render_end(str(source)))
    steps.raise_if_skipped(results, output)
    return results


def _watch(watcher: _Watcher, arrivals: Arrivals) -> None:
    with suppress(KeyboardInterrupt):
        for arrival in arrivals:
            watcher.add(arrival)
    watcher.finish()


def watch_and_save(plan: RunPlan, source: Path, out: Path) -> Results:
    """Watch until the files stop coming or the user interrupts. The results keep the live ids."""
    with Arrivals(source, plan.job.config) as arrivals:
        with claim_folder(out):
            _require_free_folder(out, plan.job.config.overwrite)
            watcher = _Watcher(plan, str(source), out)
            log.info("Watching %s. Open %s, and press Ctrl+C to end.", source, out / LIVE_PAGE)
            try:
                _watch(watcher, arrivals)
            finally:
                if is_empty := not any(map(len, watcher.tables.values())):
                    for name in (LIVE_TABLE, LIVE_PAGE):  # they would stop the next try
                        (out / name).unlink(missing_ok=True)
        if is_empty:
            raise CenderError(
                f"No neuron was found in the {watcher.count} volume(s) of {source}; check "
                "channels.reference, axes= and voxel_size=."
            )
        return _save(watcher, arrivals, source, out)
