"""What the numbers in the names of a recording's files count: vol_9, or t003_z07."""

import re
from collections import Counter as Tally
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, zip_longest
from math import prod

from cender.core.errors import CenderError
from cender.io.axes import MOST_CHANNELS
from cender.io.recordings.listing import below_common_folder, pieces

WORDS = {
    **dict.fromkeys(["t", "tp", "tm", "time", "timepoint", "vol", "volume"], "T"),
    **dict.fromkeys(["z", "slice", "plane"], "Z"),
    **dict.fromkeys(["c", "ch", "chn", "channel", "cam", "camera"], "C"),
    **dict.fromkeys(["worm", "animal", "sample", "pos", "position", "p", "xy", "well"], "P"),
}
WHATEVER_THE_NAMES = "or add reading.any_names=true to take them in natural order as they are"


@dataclass(frozen=True)
class Counter:
    letter: str  # the axis that the word before it names; P for an animal or place, else Q
    values: list[int]  # one for each file
    lowest: int
    size: int


def _counter(word: str, values: list[int]) -> Counter:
    last = re.search(r"([a-z]*)[-_ =.]*$", word)
    letter = WORDS.get(last[1], "Q") if last else "Q"
    return Counter(letter, values, min(values), max(values) - min(values) + 1)


def _count_all(counters: Sequence[Counter], files: int) -> bool:
    """Whether they tell the files apart, with no more gaps than files."""
    places = set(zip(*(counter.values for counter in counters), strict=True))
    return len(places) == files and prod(counter.size for counter in counters) <= 2 * files


def differ_in_one_word(names: Sequence[str]) -> bool:
    """As channels do. With a_red, a_green, b_red and b_green, no word tells all apart."""
    columns = zip_longest(*(re.findall(r"[^\W\d_]+|\d+", name) for name in names))
    return len(names) <= MOST_CHANNELS and any(len(set(c)) == len(names) for c in columns)


def _words_as_channels(forms: list[tuple[str, ...]]) -> tuple[int, Counter] | None:
    """Names that differ in a word, as a counter, and how many numbers come before that word."""
    kinds = sorted(set(forms))
    if len(set(map(len, kinds))) > 1 or not differ_in_one_word([" ".join(k) for k in kinds]):
        return None
    place = next(i for i, words in enumerate(zip(*kinds, strict=True)) if len(set(words)) > 1)
    return place, Counter("C", [kinds.index(form) for form in forms], 0, len(kinds))


@lru_cache(maxsize=4)
def counters_in(names: tuple[str, ...], channels: bool) -> tuple[list[Counter], list[Counter]]:
    """The counters that place each file, and the named ones that never change.

    With `channels`, names that differ in a word are channels in alphabetical order.
    """
    split = [pieces(name) for name in below_common_folder(names)]
    forms = [tuple(parts[::2]) for parts in split]
    usual, *others = (form for form, _ in Tally(forms).most_common())
    words = _words_as_channels(forms) if others and channels else None
    if others and not words:
        raise CenderError(
            f"{names[forms.index(others[-1])]} is not named like {names[forms.index(usual)]}; give "
            "a glob of one recording's files, or reading.channel_files= if they are channels, "
            f"{WHATEVER_THE_NAMES}."
        )
    found = [
        _counter(word, [int(parts[2 * i + 1]) for parts in split])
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
        if len(names) == 1 or (chosen and _count_all(chosen, len(names))):
            return chosen, constant
    raise CenderError(
        f"The numbers in the names from {names[0]} to {names[-1]} repeat or have wide gaps; "
        f"check that the files are all there, {WHATEVER_THE_NAMES}."
    )


def require_successive(names: Sequence[str]) -> None:
    """Of parts that are to be joined: where two names first differ, a number must go up by one."""
    for before, after in pairwise(names):
        pairs = zip(pieces(before), pieces(after), strict=False)
        one, other = next(((a, b) for a, b in pairs if a != b), ("", ""))
        if one.isdecimal() and other.isdecimal() and int(other) != int(one) + 1:
            raise CenderError(
                f"The numbering has a gap between {before} and {after}; copy what is missing, "
                f"{WHATEVER_THE_NAMES}."
            )
