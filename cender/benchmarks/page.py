"""The page: each group's text, with the stored tables and figures in their places."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cender.benchmarks.bench import save_text
from cender.benchmarks.part import Column, Part
from cender.benchmarks.store import PAGE, TableStore
from cender.benchmarks.summary import format_summary
from cender.core.paths import atomic_write

TEXT_FOLDER = Path(__file__).with_name("text")
DATA_CAPTIONS = {
    "real": "**Real data.**",
    "simulated": "**Simulated data.**",
    "mixed": "**Real or simulated data, as marked.**",
}


def _format_cell(value: Any, column: Column) -> str:
    if pd.isna(value):
        return ""
    return value if isinstance(value, str) else column.template.format(value)


def _format_table(table: pd.DataFrame, columns: Mapping[str, Column]) -> str:
    keys = [key for key in columns if key in table]
    rows = [[columns[key].heading for key in keys]]
    rows += [[_format_cell(row[k], columns[k]) for k in keys] for row in table.to_dict("records")]
    header, *lines = (f"| {' | '.join(cells)} |" for cells in rows)
    return "\n".join([header, "|---" * len(keys) + "|", *lines])


def _format_caption(part: Part, metadata: dict[str, Any]) -> str:
    first, *others = metadata["seeds"]
    is_range = len(others) > 2 and others == [*range(first + 1, first + 1 + len(others))]
    seeds = f"{first} to {others[-1]}" if is_range else ", ".join(map(str, metadata["seeds"]))
    sentences = [
        DATA_CAPTIONS[part.data],
        f"`parts={part.name}`, {'seeds' if others else 'seed'} {seeds};",
        f"cender {metadata['cender_version']} on {metadata['machine']}.",
    ]
    if missing := metadata["missing"]:
        sentences.append(f"The data folder lacked {', '.join(f'`{name}`' for name in missing)}.")
    if metadata["quick"]:
        sentences.append("**Quick mode: the inputs were tiny, so these figures mean nothing.**")
    return " ".join(sentences)


def _render_part(part: Part, store: TableStore) -> str:
    metadata, table = store.read_metadata(part.name), store.read_table(part.name)
    if table is None:
        reason = f": {metadata['unavailable']}" if "unavailable" in metadata else ""
        return f"*`parts={part.name}` has not been measured{reason}.*"
    pieces = []
    if part.draw:
        if not (figure := store.figure_path(part.name)).exists():
            figure.parent.mkdir(exist_ok=True)
            with atomic_write(figure) as temporary:
                part.draw(table).savefig(temporary, format="png", dpi=110)
        pieces.append(f"![{part.name}]({figure.relative_to(store.out).as_posix()})")
    if part.columns:
        pieces.append(_format_table(table, part.columns))
    return "\n\n".join([*pieces, _format_caption(part, metadata)])


def _read_section(name: str) -> str:
    return (TEXT_FOLDER / f"{name}.md").read_text("utf-8")


def is_generated(page: Path) -> bool:
    return page.read_bytes().startswith(_read_section("introduction").splitlines()[0].encode())


def write_page(store: TableStore, groups: Mapping[str, Sequence[Part]]) -> None:
    """Write the page, leaving out the groups of which no part has been tried."""
    tried = [name for name in groups if any(store.read_metadata(p.name) for p in groups[name])]
    blocks = {part.name: _render_part(part, store) for name in tried for part in groups[name]}
    contents = []
    for name in tried:
        title = _read_section(name).splitlines()[0].removeprefix("## ")
        slug = re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
        contents.append(f"- [{title}](#{slug}): `parts={name}`")
    blocks |= {"contents": "\n".join(contents), "summary": format_summary(store)}
    text = "\n".join(map(_read_section, ["introduction", *tried]))
    save_text(store.out / PAGE, re.sub(r"^\{([\w-]+)\}$", lambda m: blocks[m[1]], text, flags=re.M))
