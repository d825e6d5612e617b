"""One file, folder or glob for each channel, told apart by a word in the path."""

import re
from collections.abc import Sequence
from pathlib import Path

from cender.core.errors import CenderError
from cender.io.recordings.listing import below_common_folder, members


def _pattern(word: str) -> re.Pattern[str]:
    """As a word of its own: red is not in `filtered`, nor ch1 in `ch10`. Red is in `wormRed`."""

    def kind(character: str) -> str:
        return "[0-9]" if character.isdigit() else "[a-z]" if character.islower() else "[A-Z]"

    before = "[A-Za-z]" if word[0].islower() else kind(word[0])
    start = f"(?<!{before})" if word[0].isalnum() else ""
    end = f"(?!{kind(word[-1])})" if word[-1].isalnum() else ""
    return re.compile(start + re.escape(word) + end)


def _by_word(names: Sequence[str], words: Sequence[str]) -> list[list[str]] | None:
    """The names with each word, if the words tell the names apart."""
    own = dict(zip(names, below_common_folder(names), strict=True))
    groups = [[n for n in names if pattern.search(own[n])] for pattern in map(_pattern, words)]
    apart = len({name for group in groups for name in group}) == sum(map(len, groups))
    return groups if apart and sum(map(bool, groups)) > 1 else None


def of_first_channel(names: list[str], words: Sequence[str]) -> list[str]:
    """Names with none of the words stay too, so that nothing is passed over in silence."""
    others = {name for group in (_by_word(names, words) or [])[1:] for name in group}
    return [name for name in names if name not in others]


def _swapped(source: Path, words: Sequence[str], word: str) -> tuple[str, list[str]]:
    """The word is swapped in the last part of the path that has one, then in earlier ones too."""
    parts, tried = list(source.absolute().parts), []
    patterns = [_pattern(other) for other in words]
    own = next((p for part in reversed(parts) for p in patterns if p.search(part)), None)
    for place in reversed(range(len(parts))):
        if own and own.search(parts[place]):
            parts[place] = own.sub(lambda _: word, parts[place])
            tried.append(Path(*parts))
            if found := members(tried[-1]):
                return str(tried[-1]), found
    problem = f"there is no {tried[0]}" if tried else f"{source} has none of these words"
    raise CenderError(
        f"reading.channel_files=[{','.join(words)}], but {problem}; give the words by which the "
        "channels' names differ."
    )


def channel_members(source: Path, words: Sequence[str]) -> list[tuple[str, list[str]]]:
    """A name and the files for each channel."""
    groups = _by_word(members(source), words)
    if groups and all(groups):
        return [(f"{source} ({word})", group) for word, group in zip(words, groups, strict=True)]
    return [_swapped(source, words, word) for word in words]
