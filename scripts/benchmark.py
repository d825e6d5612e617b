"""`cender benchmark` with the arguments of version 0.5. Each part prints its table."""

import argparse
import shutil
import tempfile
from pathlib import Path

import cender
from cender.benchmarks.catalogue import GROUPS, select_parts
from cender.benchmarks.store import TableStore


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="+", choices=[*GROUPS, *(part.name for part in select_parts(None))]
    )
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--cache", type=Path, help="as out=")
    parser.add_argument("--pictures", type=Path, default=Path("overlays"))
    arguments = parser.parse_args()
    parts = [*arguments.parts, *(["atlas-paper"] if "names" in arguments.parts else [])]
    with tempfile.TemporaryDirectory() as scratch:
        store = TableStore(arguments.cache or Path(scratch))
        cender.benchmark(out=store.out, parts=parts, seeds=arguments.seeds, overwrite=True)
        for part in select_parts(parts):
            if (table := store.read_table(part.name)) is not None:
                print(part.name, table.round(4).to_string(index=False), "", sep="\n")
        for picture in store.folder.glob("*/*.png"):
            arguments.pictures.mkdir(parents=True, exist_ok=True)
            shutil.copy(picture, arguments.pictures)


if __name__ == "__main__":
    main()
