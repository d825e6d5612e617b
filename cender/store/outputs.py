"""Output folders that are written whole or not at all, and never lose earlier work."""

import logging
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cender.core.errors import CenderError
from cender.core.paths import is_path
from cender.core.version import __version__
from cender.io.manifests import MODEL, read_manifest, write_manifest
from cender.store.digests import Fingerprint, Provenance, file_digest, json_digest
from cender.store.folders import write_together

# These may add to another's folder.
ADDING_VERBS = ("extract", "evaluate", "export", "name", "correlate")

log = logging.getLogger(__name__)


def _inode(file: Path) -> tuple[int, int] | Path:
    """Some network drives on Windows number every file 0, so there the path must do."""
    stat = file.stat()
    return (stat.st_dev, stat.st_ino) if stat.st_ino else file.resolve()


def _is_adding(entry: dict[str, Any]) -> bool:
    return str(entry.get("command")).startswith(ADDING_VERBS)


def _read_earlier_manifest(file: Path) -> dict[str, Any]:
    try:
        return read_manifest(file)
    except CenderError:
        return {}


class OutputFolder:
    """A claimed `path` in which `names` may be written. It checks first, to waste no long run.

    Files that are there may be replaced if the same job wrote them and they are unedited, or if
    the user allows it. The job's own `inputs` never may, nor any file that is not in `names`.
    One of ADDING_VERBS that only adds files to a folder is listed in its manifest under `added`.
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
        self.is_current = False  # whether the folder already holds this job's whole results
        self._overwrite, self._sampled = overwrite, [f for f in fingerprints if f.dates]
        version = json_digest([job, [sampled.dates for sampled in self._sampled]])
        self.unfinished_path = path / f"unfinished-{version[:12]}"
        self._replaced = sorted(path / name for name in names if (path / name).exists())
        self._expected: dict[str, str] = {}  # digests that the new files must have
        self._earlier = _read_earlier_manifest(path / manifest)
        self._added, present = self._earlier.get("added", {}), self._existing_files(self._earlier)
        self._is_added = _is_adding(record) and bool(present) and present.keys().isdisjoint(names)

        self._require_inputs_kept(inputs)
        entry = self._added.get(record["command"], {}) if self._is_added else self._earlier
        digests = self._existing_files(entry)
        changed = [file for file in self._replaced if digests.get(file.name) != file_digest(file)]
        if entry.get("job") != job or changed:
            self._require_nothing_left_behind(names)
            self._require_overwrite_allowed(changed)
            self._added = self._added if self._is_added else {}
        elif digests == entry.get("files") and not entry.get("skipped"):
            self._compare_with_finished_job(entry)

    def _existing_files(self, entry: dict[str, Any]) -> dict[str, str]:
        """Return the recorded digests of an earlier command's files that are still there."""
        listed = entry.get("files", {})
        return {name: digest for name, digest in listed.items() if (self.path / name).exists()}

    def _require_inputs_kept(self, inputs: Collection[Path]) -> None:
        kept = set(map(_inode, inputs)) if self._replaced else set()
        for file in self._replaced:
            if file.is_dir() or _inode(file) in kept:
                raise CenderError(
                    f"{file} is an input or a folder and must stay; give another out=."
                )

    def _require_nothing_left_behind(self, names: Collection[str]) -> None:
        """Refuse if files would stay that were made with, or from, those to be replaced."""
        outdated = [self._earlier, *self._added.values()]
        if self._is_added:
            from_traces = [e for e in self._added.values() if "traces" in e.get("inputs", {})]
            outdated = from_traces if "traces.csv" in names else []
        for entry in outdated:
            if others := sorted(self._existing_files(entry).keys() - set(names)):
                raise CenderError(
                    f"{self.path / others[0]}, from `cender {entry.get('command')}`, would no "
                    "longer fit the files beside it; give another out=, or move it away."
                )

    def _require_overwrite_allowed(self, changed: list[Path]) -> None:
        if not self._earlier and (self.path / self._manifest).exists():  # it could not be read
            changed = [*changed, self.path / self._manifest]
        if (at_risk := changed or self._replaced) and not self._overwrite:
            release = self._earlier.get("cender_version", __version__)
            origin = "another command" if release == __version__ else f"cender {release}"
            raise CenderError(
                f"{at_risk[0]} is from {origin} or was edited; "
                "give another out=, or overwrite=true to replace it."
            )

    def _compare_with_finished_job(self, entry: dict[str, Any]) -> None:
        """Keep the results, unless an input that was only sampled may have changed unseen."""
        written = (self.path / self._manifest).stat().st_mtime_ns
        same_names = entry.get("inputs") == self.record.get("inputs")
        self.is_current = all(same_names and sampled.changed < written for sampled in self._sampled)
        if self.is_current:  # a kill may have come just before this was removed
            shutil.rmtree(self.unfinished_path, ignore_errors=True)
        elif not self._overwrite:
            self._expected = entry["files"]

    def record_paths(self, **sources: Any) -> None:
        """Note arguments that are not among the record's inputs, so that it can be repeated."""
        given = {key: source for key, source in sources.items() if source is not None}
        if given:
            self.record["paths"] = {
                k: str(v) if is_path(v) else "a table" for k, v in given.items()
            }

    def record_device(self, name: str) -> None:
        """Note a device that did some of the work. It is no part of `job`, so it may change."""
        self.record["devices"] = sorted({*self.record.get("devices", ()), name})

    def require_related(self, source: Provenance) -> None:
        """Refuse to add files made from `source` to the results of another input."""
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

    @contextmanager
    def unfinished(self) -> Iterator[Path]:
        """Yield the folder for work in progress, named so that only this job resumes it."""
        folder, kind = self.unfinished_path, "training" if self._manifest == MODEL else "run"
        others = set(self.path.glob("unfinished-" + "[0-9a-f]" * 12)) - {folder}
        if others and not self._overwrite:
            raise CenderError(
                f"{self.path} holds an unfinished {kind} with other settings or data; repeat that "
                "command, or give another out=, or overwrite=true to start again."
            )
        if folder.exists():
            log.info("Resuming the unfinished %s in %s.", kind, self.path)
        try:
            yield folder
        finally:
            with suppress(OSError):  # if nothing was saved, nothing should stand in the way
                folder.rmdir()
        for path in (folder, *others):
            shutil.rmtree(path, ignore_errors=True)

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Yield a scratch folder whose files move in at the end, followed by the manifest."""
        with write_together(self.path) as scratch:
            yield scratch
            files = {file.name: file_digest(file) for file in sorted(scratch.iterdir())}
            self._require_expected_files(files)
            entry = self.record | {"job": self.job, "files": files}
            if self._is_added:
                entry = self._earlier | {"added": self._added | {self.record["command"]: entry}}
            elif self._added:
                entry |= {"added": self._added}
            write_manifest(scratch / self._manifest, entry)
            for file in self._replaced:
                if file.name not in files:
                    file.unlink(missing_ok=True)

    def _require_expected_files(self, files: Mapping[str, str]) -> None:
        for name, digest in self._expected.items():
            if files.get(name) != digest and not name.endswith(".html"):  # which names the input
                raise CenderError(
                    f"The input is not the one that gave {self.path / name}; give another out=, "
                    "or overwrite=true to replace it."
                )
