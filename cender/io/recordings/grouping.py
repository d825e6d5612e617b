"""Deciding whether the files and folders at a path (its members) are one recording or many."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from cender.core.errors import CenderError
from cender.io.axes import FROM_USER, Image, resolve_axes
from cender.io.recordings.common import FilePool
from cender.io.recordings.file_names import choose_counters, require_successive
from cender.io.recordings.formats import open_image
from cender.io.recordings.joining import join_images, load_series
from cender.io.recordings.listing import is_store, list_members
from cender.io.recordings.slices import count_planes, find_run_axes
from cender.io.settings import ReadingSettings


def _is_plain_folder(name: str) -> bool:
    return Path(name).is_dir() and not is_store(Path(name))


@dataclass(frozen=True)
class FileGrouper:
    given: str | None
    reading: ReadingSettings

    @contextmanager
    def open_member(self, path: Path) -> Iterator[Image]:
        with ExitStack() as stack:
            if _is_plain_folder(str(path)):
                yield self.combine(str(path), list_members(path), stack)
            else:
                dataset = next(iter(self.reading.datasets), None)
                yield stack.enter_context(open_image(path, dataset))

    def _get_axes(self, image: Image) -> str:
        """Return one member's axes: the user's if they fit its shape, and otherwise the file's."""
        if self.given and len(self.given) == len(image.shape):
            return self.given
        return resolve_axes(image, None) or ""

    def _is_series(self, image: Image) -> bool:
        if self.reading.slices:
            planes, each = count_planes(image, self.given, self.reading)
            return planes > each
        axes = self._get_axes(image)
        return "T" in axes and image.shape[axes.index("T")] > 1

    def _are_channels(self, image: Image) -> bool:
        """Whether the user's axes make each file a channel, as axes=CTZYX does for a glob."""
        if not self.given or self.given[0] != "C" or self.reading.channels:
            return False
        spare = len(self.given) - len(image.shape)
        return "C" not in self._get_axes(image) and spare > 0

    def sample(self, names: Sequence[str], pool: FilePool[Image]) -> list[Image]:
        """Open up to three readable members, from the start, the middle and the end."""
        middle, found = len(names) // 2, list[Image]()
        for place in dict.fromkeys([0, middle, len(names) - 1, 1, middle - 1, len(names) - 2]):
            with suppress(CenderError):
                if len(found) < 3 and 0 <= place < len(names):
                    found.append(pool[Path(names[place])])
        return found or [pool[Path(names[0])]]

    def deduplicate(self, names: list[str], pool: FilePool[Image]) -> list[str]:
        """Keep one member for each data set: OME-TIFF and Micro-Manager spread one over files."""
        if len(names) == 1 or Path(names[0]).is_dir():
            return names
        if all(len(image.files) == 1 for image in self.sample(names, pool)):
            return names
        opened, covered = set(), set[Path]()
        for name in names:
            with suppress(CenderError):
                if Path(name).absolute() not in covered:
                    covered |= {file.absolute() for file in pool[Path(name)].files}
                    opened.add(name)
        return [name for name in names if name in opened or Path(name).absolute() not in covered]

    def are_recordings(self, names: Sequence[str], pool: FilePool[Image]) -> bool:
        """Whether the members are each a recording, rather than a volume, slice or channel."""
        folders = [Path(names[place]).is_dir() for place in {0, len(names) // 2, len(names) - 1}]
        if 2 * sum(folders) >= len(folders):
            return True
        samples = self.sample(names, pool)
        whole = [self._is_series(i) or i.format.startswith("Micro-Manager") for i in samples]
        return 2 * sum(whole) >= len(whole) and not self._are_channels(samples[0])

    def _join(self, name: str, names: Sequence[str], pool: FilePool[Image]) -> Image:
        if not self.reading.join:
            raise CenderError(
                f"{name} holds {len(names)} recordings, from {names[0]} to {names[-1]}; give one, "
                "or all to `cender run`, or add reading.join=true if they are parts of one."
            )
        if not self.reading.any_names:
            require_successive(names)
        parts = [pool[Path(member)] for member in names]
        typical = max(parts, key=lambda part: len(part.shape))
        if self.reading.slices:
            axis = find_run_axes(typical, self.given, self.reading).find("Q")
        else:
            axis = self._get_axes(typical).find("T")
        image = join_images(parts, lambda n: pool[Path(names[n])], axis if axis >= 0 else None, "T")
        if axis < 0 and not self.reading.slices and self._get_axes(typical) == self.given:
            image = replace(image, axes=f"T{self.given}", axes_from=FROM_USER)
        return replace(image, name=name, format=f"{image.format}, {len(names)} parts")

    def combine(self, name: str, names: list[str], stack: ExitStack) -> Image:
        """Combine the members into one image."""
        pool = stack.enter_context(FilePool(self.open_member))
        names = self.deduplicate(names, pool)
        if len(names) > 1 and self.are_recordings(names, pool):
            return self._join(name, names, pool)
        samples = self.sample(names, pool)
        if len(names) == 1 and (
            name == names[0] or not choose_counters(names, samples[0], self.given, self.reading)
        ):
            return samples[0]
        return load_series(name, names, samples, pool, self.given, self.reading)
