"""Output folders that are written whole or not at all, and never lose earlier work."""

import logging
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cender.core.errors import CenderError
from cender.core.version import __version__
from cender.io.manifests import MODEL, read_manifest, write_manifest
from cender.store.digests import Fingerprint, Provenance, file_digest, json_digest
from cender.store.folders import write_together

ADDING_VERBS = (
    "extract",
    "evaluate",
    "export",
    "name",
)  # the verbs that may add to another's folder
TRACES = "traces.csv"

log = logging.getLogger(__name__)


def _inode(file: Path) -> tuple[int, int]:
    stat = file.stat()
    return stat.st_dev, stat.st_ino


def _is_adding(entry: dict[str, Any]) -> bool:
    return str(entry.get("command")).startswith(ADDING_VERBS)


class OutputFolder:
    """Checks at once that `names` may be written in a claimed `path`, to waste no long run.

    Files that are there may be replaced if the same job wrote them and they are unedited, or if
    the user allows it. The job's own `inputs` never may, nor any file that is not in `names`.
    An ADDING verb whose files are all new to another's folder is in that manifest as `added`.
    """

    def __init__(
        self,
        path: Path,
        manifest: str,
        names: Collection[str],
        record: dict[str, Any],
        job: str,
        inputs: Collection[Path],
        overwrite: bool,
        fingerprints: Collection[Fingerprint] = (),
    ) -> None:
        self.path, self.job, self._manifest = path, job, manifest
        self.record = record  # what the manifest will say
        self._overwrite, self._sampled = overwrite, [f for f in fingerprints if f.dates]
        version = json_digest([job, [sampled.dates for sampled in self._sampled]])
        self._unfinished = path / f"unfinished-{version[:12]}"
        self._earlier = self._earlier_manifest()
        self._added, owned = self._earlier.get("added", {}), self._files_of(self._earlier)
        self._is_added = _is_adding(record) and bool(owned) and not owned.keys() & set(names)
        earlier = self._added.get(record["command"], {}) if self._is_added else self._earlier

        digests = self._files_of(earlier)
        self._replaced = sorted(path / name for name in names if (path / name).exists())
        kept = set(map(_inode, inputs)) if self._replaced else set()
        for file in self._replaced:
            if file.is_dir() or _inode(file) in kept:
                raise CenderError(
                    f"{file} is an input or a folder and must stay; give another out=."
                )
        changed = [file for file in self._replaced if digests.get(file.name) != file_digest(file)]
        repeated = earlier.get("job") == job and not changed
        whole = repeated and digests == earlier.get("files") and not earlier.get("skipped")
        self.is_current = whole and self._same_inputs(earlier)
        self._expected = digests if whole and not self.is_current and not overwrite else {}
        if self.is_current:  # a kill may have come just before this was removed
            shutil.rmtree(self._unfinished, ignore_errors=True)
        if repeated:
            return
        if self._is_added and TRACES in names:
            made_from_traces = [e for e in self._added.values() if "traces" in e.get("inputs", {})]
            self._require_nothing_left_behind(names, made_from_traces)
        if not self._is_added:
            self._require_nothing_left_behind(names, [self._earlier, *self._added.values()])
            self._added = {}
            if not self._earlier and (path / manifest).exists():
                changed.append(path / manifest)
        if (at_risk := changed or self._replaced) and not overwrite:
            release = self._earlier.get("cender_version", __version__)
            origin = "another command" if release == __version__ else f"cender {release}"
            raise CenderError(
                f"{at_risk[0]} is from {origin} or was edited; "
                "give another out=, or overwrite=true to replace it."
            )

    def require_related(self, source: Provenance) -> None:
        """Files made from `source` go only beside its own files, or beside others made from it."""
        if not self._is_added or self._overwrite or not source.files:
            return
        entries = [e for e in (self._earlier, *self._added.values()) if _is_adding(e)]
        named = [Path(name) for entry in entries for name in entry.get("inputs", {}).values()]
        inside = any(file.parent.samefile(self.path) for file in source.files)
        if not inside and Path(source.name).resolve() not in map(Path.resolve, named):
            raise CenderError(
                f"{self.path} holds the results of another input than {source.name}; give another "
                "out=, or overwrite=true to add to them."
            )

    def _same_inputs(self, earlier: dict[str, Any]) -> bool:
        """Equal digests do not settle that for inputs of which only samples were read."""
        written = (self.path / self._manifest).stat().st_mtime_ns
        named_alike = earlier.get("inputs") == self.record.get("inputs")
        return all(named_alike and sampled.changed < written for sampled in self._sampled)

    def _files_of(self, entry: dict[str, Any]) -> dict[str, str]:
        """The digests of an earlier command's files that are still there."""
        listed = entry.get("files", {})
        return {name: digest for name, digest in listed.items() if (self.path / name).exists()}

    def _require_nothing_left_behind(
        self, names: Collection[str], entries: list[dict[str, Any]]
    ) -> None:
        for entry in entries:
            if others := sorted(self._files_of(entry).keys() - set(names)):
                raise CenderError(
                    f"{self.path / others[0]}, from `cender {entry.get('command')}`, would no "
                    "longer fit the files beside it; give another out=, or move it away."
                )

    def _earlier_manifest(self) -> dict[str, Any]:
        try:
            return read_manifest(self.path / self._manifest)
        except CenderError:
            return {}

    @contextmanager
    def unfinished(self) -> Iterator[Path]:
        """Where work in progress is kept, under the job's digest so that only that job resumes."""
        own, work = self._unfinished, "training" if self._manifest == MODEL else "run"
        others = [path for path in self.path.glob("unfinished-" + "[0-9a-f]" * 12) if path != own]
        if others and not self._overwrite:
            raise CenderError(
                f"{self.path} holds an unfinished {work} with other settings or data; repeat that "
                "command, or give another out=, or overwrite=true to start again."
            )
        if own.exists():
            log.info("Resuming the unfinished %s in %s.", work, self.path)
        try:
            yield own
        finally:
            with suppress(OSError):  # if nothing was saved, nothing should stand in the way
                own.rmdir()
        for folder in (own, *others):
            shutil.rmtree(folder, ignore_errors=True)

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A scratch folder whose files move in at the end, followed by the manifest."""
        with write_together(self.path) as scratch:
            yield scratch
            files = {file.name: file_digest(file) for file in sorted(scratch.iterdir())}
            self._require_as_before(files)
            entry = self.record | {"job": self.job, "files": files}
            if self._is_added:
                entry = self._earlier | {"added": self._added | {self.record["command"]: entry}}
            elif self._added:
                entry |= {"added": self._added}
            write_manifest(scratch / self._manifest, entry)
            for file in self._replaced:
                if file.name not in files:
                    file.unlink(missing_ok=True)

    def _require_as_before(self, files: Mapping[str, str]) -> None:
        for name, digest in self._expected.items():
            if files.get(name) != digest and not name.endswith(".html"):  # which names the input
                raise CenderError(
                    f"The input is not the one that gave {self.path / name}; give another out=, "
                    "or overwrite=true to replace it."
                )
