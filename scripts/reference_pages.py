"""A MkDocs hook that writes the reference of commands and settings from the code and conf/."""

import html
import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any

import yaml

from cender.core.paths import CONF
from cender.verbs._catalogue import VERBS

GENERAL = "general"
# The dotted key, its default as typed, and its comment. A remark on the next ones has no key.
Setting = tuple[str, str, str]
# The files of conf/ that are not named after the section that they fill.
PREFIXES = {"config": "", "export": "", "naming_published": "naming.published."}


def _list_settings(mapping: yaml.MappingNode, lines: list[str], prefix: str) -> Iterator[Setting]:
    for key, value in mapping.value:
        if key.value == "defaults":
            continue
        is_section = isinstance(value, yaml.MappingNode) and not value.flow_style
        start, end = value.start_mark, key.end_mark if is_section else value.end_mark
        comment = lines[end.line][end.column :].partition("#")[2].strip()
        above = takewhile(re.compile(" *# [^@]").match, reversed(lines[: key.start_mark.line]))
        if remark := " ".join(line.strip("# ") for line in reversed([*above])):
            yield "", "", remark
        if not is_section:
            yield prefix + key.value, lines[start.line][start.column : end.column], comment
            continue
        yield prefix + key.value, "", comment
        yield from _list_settings(value, lines, f"{prefix}{key.value}.")


def read_settings(file: Path, prefix: str) -> list[Setting]:
    text = file.read_text("utf-8")
    root = yaml.compose(text)
    assert isinstance(root, yaml.MappingNode)
    return list(_list_settings(root, text.splitlines(), prefix))


def _escape(text: str) -> str:
    """Turn plain text into Markdown, with each mention of a page of the manual as a link."""
    pieces = re.split(r"(`[^`]*`)", text)
    pieces[::2] = (re.sub(r"([\[\]*_|])", r"\\\1", html.escape(p, False)) for p in pieces[::2])
    return re.sub(r"docs/([\w-]+)\.md", r"[\1](\1.md)", "".join(pieces))


def _format_table(settings: list[Setting]) -> str:
    rows = [
        f"| `{key}` | {default and f'`{default}`'} | {_escape(comment)} |"
        if key
        else f"| | | *{_escape(comment)}* |"
        for key, default, comment in settings
        if default or comment
    ]
    return "\n".join(["| Setting | Default | Meaning |", "|---|---|---|", *rows])


def group_settings() -> dict[str, list[Setting]]:
    """Return the settings by section, but for those of the detectors and trackers."""
    sections: dict[str, list[Setting]] = {GENERAL: []}
    for file in sorted(CONF.glob("*.yaml")):
        remarks = []
        for setting in read_settings(file, PREFIXES.get(file.stem, f"{file.stem}.")):
            key, default, _ = setting
            if not key:
                remarks.append(setting)
                continue
            section = GENERAL if default and "." not in key else key.partition(".")[0]
            sections.setdefault(section, []).extend([*remarks, setting])
            remarks = []
    return {GENERAL: sections.pop(GENERAL)} | dict(sorted(sections.items()))


def _show_file(name: str) -> str:
    return f"```yaml\n{(CONF / name).read_text('utf-8')}```"


def format_settings() -> str:
    blocks = []
    for section, settings in group_settings().items():
        blocks += [f"## {section}", _format_table(settings)]
    for group in ("detector", "tracker"):
        blocks.append(f"## {group}")
        for file in sorted((CONF / group).glob("*.yaml")):
            blocks += [f"### {group}={file.stem}", _format_table(read_settings(file, f"{group}."))]
    blocks += ["## preset", "`preset=paper` changes these:", _show_file("preset/paper.yaml")]
    sweeper = CONF / "hydra/sweeper"
    blocks += ["## sweep", _format_table(read_settings(sweeper / "study.yaml", "hydra.sweeper."))]
    for file in sorted((sweeper / "samplers").glob("*.yaml")):
        table = _format_table(read_settings(file, "hydra.sweeper.sampler."))
        blocks += [f"With `hydra/sweeper/sampler={file.stem}`:", table]
    blocks += ["`sweep=recognizer` stands for this file:", _show_file("sweep/recognizer.yaml")]
    return "\n\n".join(blocks)


def format_commands() -> str:
    blocks, sections = [], {*group_settings(), "detector", "tracker", "preset"}
    for name, verb in VERBS.items():
        rows = [f"| `{key}=` | yes | {_escape(text)} |" for key, text in verb.required.items()]
        rows += [f"| `{key}=` | no | {_escape(text)} |" for key, text in verb.optional.items()]
        links = (
            f"[`{key}`](settings.md#{key if key in sections else GENERAL})" for key in verb.settings
        )
        blocks += [
            f"## {name}",
            _escape(verb.summary),
            f"```sh\ncender {name} {verb.example}\n```",
            "\n".join(["| Path | Required | What to give |", "|---|---|---|", *rows]),
            f"Settings: {', '.join(links)}.",
        ]
    return "\n\n".join(blocks)


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.name == "benchmarks":
        page.meta["hide"] = ["navigation"]  # its tables need the width
    for marker, write in {"commands": format_commands, "settings": format_settings}.items():
        if (comment := f"<!-- {marker} -->") in markdown:
            markdown = markdown.replace(comment, write())
    return markdown
