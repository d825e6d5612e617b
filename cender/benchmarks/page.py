"""The page: each group's text, with the stored tables and figures in their places."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cender.benchmarks.bench import save_text
from cender.benchmarks.part import Column, Part
from cender.benchmarks.store import PAGE, TableStore

TEXT_FOLDER = Path(__file__).with_name("text")
DATA_CAPTIONS = {
    "real": "**Real data.**",
    "simulated": "**Simulated data.**",
    "marked": "**Real or simulated data, as marked.**",
}


def _format_row(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _format_cell(value: Any, column: Column) -> str:
    return "" if pd.isna(value) else value if isinstance(value, str) else column.form.format(value)


def _format_table(table: pd.DataFrame, columns: Mapping[str, Column]) -> str:
    shown = {key: column for key, column in columns.items() if key in table}
    rows = [
        _format_row(_format_cell(row[key], shown[key]) for key in shown)
        for row in table.to_dict("records")
    ]
    return "\n".join(
        [_format_row(it.heading for it in shown.values()), "|---" * len(shown) + "|", *rows]
    )


def _format_caption(part: Part, facts: dict[str, Any]) -> str:
    first, *others = facts["seeds"]
    is_run = len(others) > 2 and others == [*range(first + 1, first + 1 + len(others))]
    seeds = f"{first} to {others[-1]}" if is_run else ", ".join(map(str, facts["seeds"]))
    sentences = [
        DATA_CAPTIONS[part.data],
        f"`parts={part.name}`, seed{'s' * (len(facts['seeds']) > 1)} {seeds};",
        f"cender {facts['cender_version']} on {facts['machine']}.",
    ]
    if "note" in facts:
        sentences.append(f"{facts['note']}.")
    if facts["missing"]:
        sentences.append(f"The data folder lacked {', '.join(f'`{n}`' for n in facts['missing'])}.")
    if facts["quick"]:
        sentences.append("**Quick mode: the inputs were tiny, so these figures mean nothing.**")
    return " ".join(sentences)


def _render_part(part: Part, store: TableStore) -> str:
    facts, table, figure = store.facts(part.name), store.table(part.name), store.figure(part.name)
    if table is None:
        reason = f": {facts['unavailable']}" if "unavailable" in facts else ""
        return f"*`parts={part.name}` has not been measured{reason}.*"
    pieces = []
    if part.draw:
        if not figure.exists():
            figure.parent.mkdir(exist_ok=True)
            part.draw(table).savefig(figure.with_name(".draft.png"), dpi=110)
            figure.with_name(".draft.png").replace(figure)
        pieces.append(f"![{part.name}]({figure.relative_to(store.out).as_posix()})")
    if part.columns:
        pieces.append(_format_table(table, part.columns))
    return "\n\n".join([*pieces, _format_caption(part, facts)])


def _read_section(name: str) -> str:
    return (TEXT_FOLDER / f"{name}.md").read_text("utf-8")


def is_generated(page: Path) -> bool:
    return page.read_bytes().startswith(_read_section("introduction").splitlines()[0].encode())


def write_page(store: TableStore, groups: Mapping[str, Sequence[Part]]) -> Path:
    """Groups of which no part has been tried are left out."""
    tried = {name: it for name, it in groups.items() if any(store.facts(p.name) for p in it)}
    blocks = {part.name: _render_part(part, store) for parts in tried.values() for part in parts}
    contents = []
    for name in tried:
        title = _read_section(name).splitlines()[0].removeprefix("## ")
        anchor = re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
        contents.append(f"- [{title}](#{anchor}): `parts={name}`")
    blocks["contents"] = "\n".join(contents)
    text = "\n".join(map(_read_section, ["introduction", *tried]))
    save_text(store.out / PAGE, re.sub(r"^\{([\w-]+)\}$", lambda m: blocks[m[1]], text, flags=re.M))
    return store.out / PAGE
