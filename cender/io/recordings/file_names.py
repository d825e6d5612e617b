"""What file names say: numbers that count axes (t003_z07), and words that name channels (red)."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise, zip_longest
from math import prod
from pathlib import Path

from cender.core.errors import CenderError
from cender.io.axes import MAX_CHANNELS, Image
from cender.io.recordings.listing import list_members, split_name, strip_common_folder
from cender.io.settings import ReadingSettings

AXIS_WORDS = {
    **dict.fromkeys(["t", "tp", "tm", "time", "timepoint", "vol", "volume"], "T"),
    **dict.fromkeys(["z", "slice", "plane"], "Z"),
    **dict.fromkeys(["c", "ch", "chn", "channel", "cam", "camera"], "C"),
    **dict.fromkeys(["worm", "animal", "sample", "pos", "position", "p", "xy", "well"], "P"),
}
ANY_NAMES_HINT = "or add reading.any_names=true to take them in natural order as they are"
COUNTER_ORDER = "TZC"
COLOUR_WORDS = "red|green|e?gfp|(?:tag)?rfp|gcamp|mcherry"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FileCounter:
    letter: str  # the axis named by the word before it; P for an animal or position, else Q
    values: list[int]  # one for each file
    lowest: int
    size: int


def _build_counter(word: str, values: list[int]) -> FileCounter:
    last = re.search(r"([a-z]*)[-_ =.]*$", word)
    letter = AXIS_WORDS.get(last[1], "Q") if last else "Q"
    return FileCounter(letter, values, min(values), max(values) - min(values) + 1)


def _can_index_files(counters: Sequence[FileCounter], files: int) -> bool:
    """Whether the counters tell the files apart, with no more gaps than files."""
    places = set(zip(*(counter.values for counter in counters), strict=True))
    return len(places) == files and prod(counter.size for counter in counters) <= 2 * files


def _differ_in_one_word(names: Sequence[str]) -> bool:
    """Whether one word tells all names apart. In a_red, a_green, b_red, b_green, none does."""
    columns = zip_longest(*(re.findall(r"[^\W\d_]+|\d+", name) for name in names))
    return len(names) <= MAX_CHANNELS and any(len(set(c)) == len(names) for c in columns)


def _words_as_channels(forms: list[tuple[str, ...]]) -> tuple[int, FileCounter] | None:
    """Return how many numbers precede the word that differs, and a channel counter for it."""
    kinds = sorted(set(forms))
    if len(set(map(len, kinds))) > 1 or not _differ_in_one_word([" ".join(k) for k in kinds]):
        return None
    place = next(i for i, words in enumerate(zip(*kinds, strict=True)) if len(set(words)) > 1)
    return place, FileCounter("C", [kinds.index(form) for form in forms], 0, len(kinds))


@lru_cache(maxsize=4)
def _find_counters(
    names: tuple[str, ...], channels: bool
) -> tuple[list[FileCounter], list[FileCounter]]:
    """Return the counters that place each file, and the named ones that never change.

    With `channels`, names that differ in a word are channels in alphabetical order.
    """
    split = [split_name(name) for name in strip_common_folder(names)]
    forms = [tuple(parts[::2]) for parts in split]
    typical, *others = (form for form, _ in Counter(forms).most_common())
    words = _words_as_channels(forms) if others and channels else None
    if others and not words:
        raise CenderError(
            f"{names[forms.index(others[-1])]} is not named like {names[forms.index(typical)]}; "
            "give a glob of one recording's files, or reading.channel_files= if they are channels, "
            f"{ANY_NAMES_HINT}."
        )
    found = [
        _build_counter(word, [int(parts[2 * i + 1]) for parts in split])
        for i, word in enumerate(typical[:-1])
    ]
    if words:
        found.insert(*words)
    varying = [counter for counter in found if counter.size > 1]
    constant = [counter for counter in found if counter.size == 1 and counter.letter in "TZC"]
    named = [counter for counter in varying if counter.letter != "Q"]
    # Other numbers, such as a time stamp or a running total, may change along with the counters.
    alone = [] if any(counter.letter in "CP" for counter in varying) else varying
    for chosen in (named, varying, *([counter] for counter in alone)):
        if len(names) == 1 or (chosen and _can_index_files(chosen, len(names))):
            return chosen, constant
    raise CenderError(
        f"The numbers in the names from {names[0]} to {names[-1]} repeat or have wide gaps; "
        f"check that the files are all there, {ANY_NAMES_HINT}."
    )


def choose_counters(
    names: Sequence[str], typical: Image, given: str | None, reading: ReadingSettings
) -> list[FileCounter]:
    """Return a counter for each axis along which the files follow each other."""
    in_order = [FileCounter("Q", list(range(len(names))), 0, len(names))] * (len(names) > 1)
    if reading.any_names:
        return in_order
    in_file, wanted = typical.axes or "", given or ""
    try:
        counters, constant = _find_counters(tuple(names), "C" in wanted and "C" not in in_file)
    except CenderError:
        if wanted.startswith("C") and _differ_in_one_word(names):
            return in_order
        raise
    letters = [counter.letter for counter in counters]
    if letters == ["C"] and not wanted.startswith("C"):
        _find_counters(tuple(names), False)  # a and b alone may as well be volumes or animals
    left = [axis for axis in wanted[: len(letters)] if axis not in letters]
    if letters.count("Q") == len(left) < len(letters):
        counters = [replace(c, letter=left.pop(0)) if c.letter == "Q" else c for c in counters]
    extra = [counter for counter in constant if counter.letter in set(wanted) - set(in_file)]
    if len(extra) == len(wanted) - len(counters) - len(typical.shape) and not reading.slices:
        counters = counters + extra
    letters = [counter.letter for counter in counters]
    axes_are_known = len(typical.shape) == 2 or (
        len(wanted) > len(typical.shape) and not reading.slices
    )
    if "P" in letters and not reading.join and (len(letters) > 1 or not axes_are_known):
        raise CenderError(
            f"The names from {names[0]} to {names[-1]} seem to count animals or stage positions; "
            "give the files of one, or add reading.join=true if they are all one recording."
        )
    if set(letters) <= set(COUNTER_ORDER):
        return sorted(counters, key=lambda counter: COUNTER_ORDER.index(counter.letter))
    return counters


def require_successive(names: Sequence[str]) -> None:
    """Check parts before joining: where two names first differ, a number must go up by one."""
    for before, after in pairwise(names):
        pairs = zip(split_name(before), split_name(after), strict=False)
        one, other = next(((a, b) for a, b in pairs if a != b), ("", ""))
        if one.isdecimal() and other.isdecimal() and int(other) != int(one) + 1:
            raise CenderError(
                f"The numbering has a gap between {before} and {after}; copy what is missing, "
                f"{ANY_NAMES_HINT}."
            )


def _find_similar_pair(words: str, names: Sequence[str]) -> tuple[str, str] | None:
    pattern, seen = re.compile(rf"(?<![a-z])(?:{words})(?![a-z])"), dict[str, str]()
    for name in strip_common_folder(names):
        if (first := seen.setdefault(pattern.sub("*", name.lower()), name)) != name:
            return first, name
    return None


def _counter_pattern(axis: str) -> str:
    return f"(?:{'|'.join(word for word in AXIS_WORDS if AXIS_WORDS[word] == axis)})[-_ ]?[0-9]+"


def warn_of_parts(names: Sequence[str]) -> None:
    """Warn if files that will be analysed separately are named like parts of one recording."""
    for words, kind, fix in (
        (f"{_counter_pattern('C')}|{COLOUR_WORDS}", "channels", "reading.channel_files="),
        (_counter_pattern("T"), "successive parts", "reading.join=true"),
    ):
        if pair := _find_similar_pair(words, names):
            log.warning(
                "%s and %s are taken as separate recordings. If they are %s of one, add %s.",
                *(*pair, kind, fix),
            )


def _compile_word(word: str) -> re.Pattern[str]:
    """Match a whole word: red is not in `filtered`, nor ch1 in `ch10`, but Red is in `wormRed`."""

    def kind(character: str) -> str:
        return "[0-9]" if character.isdigit() else "[a-z]" if character.islower() else "[A-Z]"

    before = "[A-Za-z]" if word[0].islower() else kind(word[0])
    start = f"(?<!{before})" if word[0].isalnum() else ""
    end = f"(?!{kind(word[-1])})" if word[-1].isalnum() else ""
    return re.compile(start + re.escape(word) + end)


def _group_by_word(names: Sequence[str], words: Sequence[str]) -> list[list[str]] | None:
    """Return the names that contain each word, or None if the words do not tell them apart."""
    relative = dict(zip(names, strip_common_folder(names), strict=True))
    groups = [
        [n for n in names if pattern.search(relative[n])] for pattern in map(_compile_word, words)
    ]
    apart = len({name for group in groups for name in group}) == sum(map(len, groups))
    return groups if apart and sum(map(bool, groups)) > 1 else None


def keep_first_channel(names: list[str], words: Sequence[str]) -> list[str]:
    """Drop the other channels' files. Names with none of the words stay, so none goes unnoticed."""
    others = {name for group in (_group_by_word(names, words) or [])[1:] for name in group}
    return [name for name in names if name not in others]


def _swap_word(source: Path, words: Sequence[str], word: str) -> tuple[str, list[str]]:
    """Find a channel's files by putting its word in the path, from the last part backwards."""
    parts, tried = list(source.absolute().parts), []
    patterns = [_compile_word(other) for other in words]
    match = next((p for part in reversed(parts) for p in patterns if p.search(part)), None)
    for place in reversed(range(len(parts))):
        if match and match.search(parts[place]):
            parts[place] = match.sub(lambda _: word, parts[place])
            tried.append(Path(*parts))
            if found := list_members(tried[-1]):
                return str(tried[-1]), found
    problem = f"there is no {tried[0]}" if tried else f"{source} has none of these words"
    raise CenderError(
        f"reading.channel_files=[{','.join(words)}], but {problem}; give the words by which the "
        "channels' names differ."
    )


def find_channel_files(source: Path, words: Sequence[str]) -> list[tuple[str, list[str]]]:
    """Return a name and the files for each channel."""
    groups = _group_by_word(list_members(source), words)
    if groups and all(groups):
        return [(f"{source} ({word})", group) for word, group in zip(words, groups, strict=True)]
    return [_swap_word(source, words, word) for word in words]
