"""One command as it runs: its settings, and the output folders that record them."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from cender.config import Config
from cender.core.paths import PathLike, as_path
from cender.core.results import Finding
from cender.core.types import Recording
from cender.core.version import __version__
from cender.inputs.provenance import describe_source, trace_files
from cender.io.grid import Grid
from cender.io.manifests import RESULTS
from cender.store.digests import digest_code, json_digest
from cender.store.folders import claim_folder
from cender.store.outputs import OutputFolder

NO_EFFECT_ON_RESULTS = {
    "overwrite",
    "progress",
    "device",
    "batch_size",
    "chunk_size",
    "cluster",
    "wandb",
    "logger",
}


@dataclass(frozen=True)
class Job:
    verb: str
    sections: tuple[str, ...]  # the top-level settings that the verb takes
    config: Config
    overrides: dict[str, Any]  # the settings that the user gave, by dotted key
    claims: ExitStack  # holds each output folder until the job ends
    writes: bool = True  # of the processes that a cluster starts for one training, only the first
    findings: tuple[Finding, ...] = ()  # from the recording's metadata, which may have set `config`

    @contextmanager
    def part(self) -> Iterator["Job"]:
        """Yield the job for one recording of many, which frees its folder as soon as it ends."""
        with ExitStack() as claims:
            yield replace(self, claims=claims)

    def result_settings(self) -> dict[str, Any]:
        used = set(self.sections) - NO_EFFECT_ON_RESULTS
        return self.config.model_dump(mode="json", include=used)

    def output(
        self,
        out: PathLike,
        names: tuple[str, ...],
        sources: Mapping[str, Any],
        manifest: str = RESULTS,
        recording: Recording | None = None,
        images: Mapping[str, Recording] | None = None,
        **facts: Any,
    ) -> OutputFolder:
        """Claim and check the folder for `names`, which records the inputs, `facts` and settings.

        `images` are those of the `sources` that are open as recordings, other than `recording`.
        """
        if recording is not None:
            facts = {"recording": Grid.from_recording(recording).to_dict()} | facts
        if "traces" in self.sections:
            traces = self.config.traces
            control = traces.control and trace_files(traces.control).get("intensities")
            sources = {**sources, "beads": traces.beads, "control": control}
        opened = {"recording" if "recording" in sources else "input": recording, **(images or {})}
        inputs = {
            key: describe_source(source, opened.get(key))
            for key, source in sources.items()
            if source is not None
        }
        digests = {key: source.fingerprint.digest for key, source in inputs.items()}
        record = {
            "command": self.verb,
            "inputs": {key: source.name for key, source in inputs.items()},
            **facts,
            "config": self.config.model_dump(mode="json", include=set(self.sections)),
        }
        if code := digest_code(self.result_settings()):
            facts["code"] = record["code"] = code
        if self.writes:
            self.claims.enter_context(claim_folder(as_path(out)))
        output = OutputFolder(
            as_path(out),
            manifest,
            names,
            record,
            job=json_digest([self.verb, __version__, digests, facts, self.result_settings()]),
            inputs=[file for source in inputs.values() for file in source.files],
            overwrite=self.config.overwrite,
            fingerprints=[source.fingerprint for source in inputs.values()],
        )
        if subject := inputs.get("neurons", inputs.get("input")):
            output.require_related(subject)
        return output

    def optional_output(
        self, out: PathLike | None, *args: Any, **facts: Any
    ) -> OutputFolder | None:
        return None if out is None else self.output(out, *args, **facts)
