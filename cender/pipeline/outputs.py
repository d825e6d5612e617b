"""Output folders that are written whole or not at all, and never lose earlier work."""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cender.core.errors import CenderError
from cender.core.version import __version__
from cender.io.manifests import read_manifest, write_manifest

SAMPLE_BYTES, SAMPLES = 2**20, 32


def file_digest(path: Path) -> str:
    """SHA-256 of a file; of a large one, such as a recording, only its size and samples count."""
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        whole = path.suffix.lower() not in (".tif", ".tiff", ".btf")
        for offset in range(0, size, SAMPLE_BYTES if whole else max(SAMPLE_BYTES, size // SAMPLES)):
            file.seek(offset)
            digest.update(file.read(SAMPLE_BYTES))
    return digest.hexdigest()


def digest_of(description: Any) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()


class OutputFolder:
    """Checks at once that `names` may be written in `path`, so that no long run is wasted.

    Files that are there may be replaced if the same job wrote them and they are unedited, or if
    the user allows it. The job's own `inputs` never may, nor any file that is not in `names`.
    A command whose files are all new to another's folder is listed in that manifest as `added`.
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
    ) -> None:
        self.path, self.job, self._manifest = path, job, manifest
        self.record = record  # what the manifest will say
        nearest = next(folder for folder in (path, *path.absolute().parents) if folder.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise CenderError(f"{nearest} is not a folder that can be written; give another out=.")
        self._earlier = self._earlier_manifest()
        self._added, owned = self._earlier.get("added", {}), self._files_of(self._earlier)
        self._is_added = bool(owned) and not owned.keys() & set(names)
        earlier = self._added.get(record["command"], {}) if self._is_added else self._earlier

        digests = self._files_of(earlier)
        self._replaced = sorted(path / name for name in names if (path / name).exists())
        for file in self._replaced:
            if file.is_dir() or any(file.samefile(source) for source in inputs):
                raise CenderError(
                    f"{file} is an input or a folder and must stay; give another out=."
                )
        changed = [file for file in self._replaced if digests.get(file.name) != file_digest(file)]
        repeated = earlier.get("job") == job and not changed
        self.is_current = repeated and digests == earlier.get("files")
        if repeated:
            return
        if not self._is_added:
            self._require_nothing_left_behind(names)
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

    def _files_of(self, entry: dict[str, Any]) -> dict[str, str]:
        """The digests of an earlier command's files that are still there."""
        listed = entry.get("files", {})
        return {name: digest for name, digest in listed.items() if (self.path / name).exists()}

    def _require_nothing_left_behind(self, names: Collection[str]) -> None:
        for entry in (self._earlier, *self._added.values()):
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
    def writing(self) -> Iterator[Path]:
        """A scratch folder whose files move in at the end, followed by the manifest."""
        created = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=self.path))
        try:
            yield scratch
            files = {file.name: file_digest(file) for file in sorted(scratch.iterdir())}
            entry = self.record | {"job": self.job, "files": files}
            if self._is_added:
                entry = self._earlier | {"added": self._added | {self.record["command"]: entry}}
            elif self._added:
                entry |= {"added": self._added}
            write_manifest(scratch / self._manifest, entry)
            # Without its manifest, a half-replaced folder cannot pass for a whole one.
            if not self._is_added:
                (self.path / self._manifest).unlink(missing_ok=True)
            for file in self._replaced:
                file.unlink(missing_ok=True)
            for name in (*files, self._manifest):
                (scratch / name).replace(self.path / name)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
            for folder in created:
                with suppress(OSError):  # it stays unless it is empty
                    folder.rmdir()
