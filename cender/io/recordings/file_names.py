"""What the numbers in the names of a recording's files count: vol_9, or t003_z07."""

import re
from collections import Counter as Tally
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, zip_longest
from math import prod
from pathlib import Path

from cender.core.errors import CenderError
from cender.io.axes import MAX_CHANNELS
from cender.io.recordings.listing import list_members, split_name, strip_common_folder

AXIS_WORDS = {
    **dict.fromkeys(["t", "tp", "tm", "time", "timepoint", "vol", "volume"], "T"),
    **dict.fromkeys(["z", "slice", "plane"], "Z"),
    **dict.fromkeys(["c", "ch", "chn", "channel", "cam", "camera"], "C"),
    **dict.fromkeys(["worm", "animal", "sample", "pos", "position", "p", "xy", "well"], "P"),
}
ANY_NAMES_HINT = "or add reading.any_names=true to take them in natural order as they are"


@dataclass(frozen=True)
class FileCounter:
    letter: str  # the axis that the word before it names; P for an animal or place, else Q
    values: list[int]  # one for each file
    lowest: int
    size: int


def _build_counter(word: str, values: list[int]) -> FileCounter:
    last = re.search(r"([a-z]*)[-_ =.]*$", word)
    letter = AXIS_WORDS.get(last[1], "Q") if last else "Q"
    return FileCounter(letter, values, min(values), max(values) - min(values) + 1)


def _can_index_files(counters: Sequence[FileCounter], files: int) -> bool:
    """Whether they tell the files apart, with no more gaps than files."""
    places = set(zip(*(counter.values for counter in counters), strict=True))
    return len(places) == files and prod(counter.size for counter in counters) <= 2 * files


def differ_in_one_word(names: Sequence[str]) -> bool:
    """As channels do. With a_red, a_green, b_red and b_green, no word tells all apart."""
    columns = zip_longest(*(re.findall(r"[^\W\d_]+|\d+", name) for name in names))
    return len(names) <= MAX_CHANNELS and any(len(set(c)) == len(names) for c in columns)


def _words_as_channels(forms: list[tuple[str, ...]]) -> tuple[int, FileCounter] | None:
    """Names that differ in a word, as a counter, and how many numbers come before that word."""
    kinds = sorted(set(forms))
    if len(set(map(len, kinds))) > 1 or not differ_in_one_word([" ".join(k) for k in kinds]):
        return None
    place = next(i for i, words in enumerate(zip(*kinds, strict=True)) if len(set(words)) > 1)
    return place, FileCounter("C", [kinds.index(form) for form in forms], 0, len(kinds))


@lru_cache(maxsize=4)
def find_counters(
    names: tuple[str, ...], channels: bool
) -> tuple[list[FileCounter], list[FileCounter]]:
    """The counters that place each file, and the named ones that never change.

    With `channels`, names that differ in a word are channels in alphabetical order.
    """
    split = [split_name(name) for name in strip_common_folder(names)]
    forms = [tuple(parts[::2]) for parts in split]
    usual, *others = (form for form, _ in Tally(forms).most_common())
    words = _words_as_channels(forms) if others and channels else None
    if others and not words:
        raise CenderError(
            f"{names[forms.index(others[-1])]} is not named like {names[forms.index(usual)]}; give "
            "a glob of one recording's files, or reading.channel_files= if they are channels, "
            f"{ANY_NAMES_HINT}."
        )
    found = [
        _build_counter(word, [int(parts[2 * i + 1]) for parts in split])
        for i, word in enumerate(usual[:-1])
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


def require_successive(names: Sequence[str]) -> None:
    """Of parts that are to be joined: where two names first differ, a number must go up by one."""
    for before, after in pairwise(names):
        pairs = zip(split_name(before), split_name(after), strict=False)
        one, other = next(((a, b) for a, b in pairs if a != b), ("", ""))
        if one.isdecimal() and other.isdecimal() and int(other) != int(one) + 1:
            raise CenderError(
                f"The numbering has a gap between {before} and {after}; copy what is missing, "
                f"{ANY_NAMES_HINT}."
            )


def _compile_word(word: str) -> re.Pattern[str]:
    """As a word of its own: red is not in `filtered`, nor ch1 in `ch10`. Red is in `wormRed`."""

    def kind(character: str) -> str:
        return "[0-9]" if character.isdigit() else "[a-z]" if character.islower() else "[A-Z]"

    before = "[A-Za-z]" if word[0].islower() else kind(word[0])
    start = f"(?<!{before})" if word[0].isalnum() else ""
    end = f"(?!{kind(word[-1])})" if word[-1].isalnum() else ""
    return re.compile(start + re.escape(word) + end)


def _group_by_word(names: Sequence[str], words: Sequence[str]) -> list[list[str]] | None:
    """The names with each word, if the words tell the names apart."""
    own = dict(zip(names, strip_common_folder(names), strict=True))
    groups = [[n for n in names if pattern.search(own[n])] for pattern in map(_compile_word, words)]
    apart = len({name for group in groups for name in group}) == sum(map(len, groups))
    return groups if apart and sum(map(bool, groups)) > 1 else None


def keep_first_channel(names: list[str], words: Sequence[str]) -> list[str]:
    """Names with none of the words stay too, so that nothing is passed over in silence."""
    others = {name for group in (_group_by_word(names, words) or [])[1:] for name in group}
    return [name for name in names if name not in others]


def _swap_word(source: Path, words: Sequence[str], word: str) -> tuple[str, list[str]]:
    """The word is swapped in the last part of the path that has one, then in earlier ones too."""
    parts, tried = list(source.absolute().parts), []
    patterns = [_compile_word(other) for other in words]
    own = next((p for part in reversed(parts) for p in patterns if p.search(part)), None)
    for place in reversed(range(len(parts))):
        if own and own.search(parts[place]):
            parts[place] = own.sub(lambda _: word, parts[place])
            tried.append(Path(*parts))
            if found := list_members(tried[-1]):
                return str(tried[-1]), found
    problem = f"there is no {tried[0]}" if tried else f"{source} has none of these words"
    raise CenderError(
        f"reading.channel_files=[{','.join(words)}], but {problem}; give the words by which the "
        "channels' names differ."
    )


def find_channel_files(source: Path, words: Sequence[str]) -> list[tuple[str, list[str]]]:
    """A name and the files for each channel."""
    groups = _group_by_word(list_members(source), words)
    if groups and all(groups):
        return [(f"{source} ({word})", group) for word, group in zip(words, groups, strict=True)]
    return [_swap_word(source, words, word) for word in words]
