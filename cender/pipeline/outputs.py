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
    the user allows it. The job's own `inputs` never may.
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
        earlier = self._earlier_manifest()
        digests = {
            name: digest for name, digest in earlier.get("files", {}).items() if _plain(name)
        }
        self._replaced = sorted(
            path / name for name in {*names, *digests, manifest} if (path / name).exists()
        )
        for file in self._replaced:
            if file.is_dir() or any(file.samefile(source) for source in inputs):
                raise CenderError(
                    f"{file} is an input or a folder and must stay; give another out=."
                )
        changed = [
            file
            for file in self._replaced
            if file.name != manifest and digests.get(file.name) != file_digest(file)
        ]
        repeated = earlier.get("job") == job and not changed
        self.is_current = repeated and all((path / name).exists() for name in digests)
        if self._replaced and not repeated and not overwrite:
            raise CenderError(
                f"{(changed or self._replaced)[0]} is from another command or was edited; "
                "give another out=, or overwrite=true to replace it."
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
            write_manifest(
                scratch / self._manifest, self.record | {"job": self.job, "files": files}
            )
            # Without its manifest, a half-replaced folder cannot pass for a whole one.
            for file in (self.path / self._manifest, *self._replaced):
                file.unlink(missing_ok=True)
            for name in (*files, self._manifest):
                (scratch / name).replace(self.path / name)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
            for folder in created:
                with suppress(OSError):  # it stays unless it is empty
                    folder.rmdir()


def _plain(name: str) -> bool:
    """A manifest may come from anywhere, and must not point outside its folder."""
    return Path(name).name == name and name != ".."
