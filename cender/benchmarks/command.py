"""cender benchmark"""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from cender.benchmarks.bench import Bench, UnavailableError
from cender.benchmarks.catalogue import GROUPS, select_parts
from cender.benchmarks.page import is_generated, write_page
from cender.benchmarks.part import Part
from cender.benchmarks.store import PAGE, TableStore, describe_machine, hash_data
from cender.config import Config
from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.core.progress import showing_progress
from cender.core.version import __version__
from cender.store.digests import json_digest
from cender.store.folders import claim_folder
from cender.verbs._job import start_job

# All that parts read of the data folder. A change in any of them starts a new cache.
DATA_SETS = (
    "nerve",
    "neuropal",
    "atlas",
    "posture",
    "moving-worm",
    "camera",
    "dataset",
    "benchmarks/fDNC",
)
CHANGE_PHRASES = {
    "cender_version": "another release",
    "seeds": "other seeds",
    "quick": "another quick=",
    "data_digest": "other data",
}

log = logging.getLogger(__name__)


@contextmanager
def _redirect_log(file: Path) -> Iterator[None]:
    """A part runs the verbs hundreds of times, and some on faulty input by design."""
    own, handler = logging.getLogger("cender"), logging.FileHandler(file, encoding="utf-8")
    before = own.handlers, own.propagate
    own.handlers, own.propagate = [handler], False
    try:
        with showing_progress(False):
            yield
    finally:
        own.handlers, own.propagate = before
        handler.close()


def _choose_seeds(part: Part, config: Config) -> list[int]:
    return list(config.seeds or part.seeds[: 1 if config.quick else None])


def _needs_measuring(part: Part, store: TableStore, data: Path, config: Config) -> bool:
    """A stored table is kept if it would come out the same, and never lost without leave."""
    if store.table(part.name) is None:
        return True
    facts = store.facts(part.name)
    now = {
        "cender_version": __version__,
        "seeds": _choose_seeds(part, config),
        "quick": config.quick,
    }
    now["data_digest"] = hash_data(data, facts["data"])
    changed = [key for key, value in now.items() if facts[key] != value]
    if changed and not config.overwrite:
        raise CenderError(
            f"{part.name} in {store.out} was measured with {CHANGE_PHRASES[changed[0]]}; "
            "give another "
            "out=, or overwrite=true to replace it."
        )
    return bool(changed) or any(any(data.glob(name)) for name in facts["missing"])


def _measure_part(part: Part, store: TableStore, data: Path, cache: Path, config: Config) -> None:
    seeds, scratch, pictures = (
        _choose_seeds(part, config),
        cache / "scratch",
        store.folder / "overlays",
    )
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    pictures.mkdir(exist_ok=True)
    bench = Bench(data, scratch, cache, pictures, tuple(seeds), config.quick)
    try:
        with _redirect_log(cache / "log.txt"):
            table = pd.DataFrame(part.measure(bench))
    except UnavailableError as error:
        log.warning("%s is left out: %s.", part.name, error)
        if store.table(part.name) is None:
            store.save(part.name, None, {"unavailable": str(error)})
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    used, missing = (
        [n for n, it in bench.sought.items() if it == there] for there in (True, False)
    )
    if missing:
        log.warning("%s did without %s, which %s lacks.", part.name, ", ".join(missing), data)
    facts = {
        "seeds": seeds,
        "quick": config.quick,
        "machine": describe_machine(),
        "missing": missing,
    }
    store.save(part.name, table, facts | {"data": used, "data_digest": hash_data(data, used)})


def benchmark(*, out: PathLike, data: PathLike | None = None, **settings: Any) -> Path:
    """Measure the parts that `out` lacks. Returns the page, which shows all that it has."""
    folder = as_path(data or os.environ.get("CENDER_DATA") or "data")
    if data and not folder.is_dir():
        raise CenderError(f"data={data} is not a folder; see data/README.md for its layout.")
    store = TableStore(as_path(out))
    with start_job("benchmark", settings) as job, claim_folder(store.folder):
        config, page, parts = job.config, store.out / PAGE, select_parts(job.config.parts)
        if page.exists() and not is_generated(page) and not config.overwrite:
            raise CenderError(f"{page} is not from this command; give another out=, or move it.")
        due = [part for part in parts if _needs_measuring(part, store, folder, config)]
        if kept := len(parts) - len(due):
            log.info("%d part(s) are already measured in %s.", kept, store.out)
        inputs = json_digest([__version__, config.quick, hash_data(folder, DATA_SETS)])
        lacking, failed = [], []
        for index, part in enumerate(due, 1):
            log.info("Measuring %s (%d of %d).", part.name, index, len(due))
            try:
                _measure_part(part, store, folder, store.folder / "cache" / inputs[:12], config)
            except UnavailableError as error:
                lacking.append(error)
            except CenderError as error:
                log.warning("%s failed: %s", part.name, error)
                failed.append((part.name, error))
            write_page(store, GROUPS)
        write_page(store, GROUPS)
    if failed:
        raise CenderError(f"{len(failed)} part(s) failed. {failed[0][0]}: {failed[0][1]}")
    if lacking and len(lacking) == len(parts):
        raise CenderError(
            f"Nothing could be measured: {lacking[0]}. The data folder is {folder}; give yours as "
            "data=, laid out as in data/README.md."
        )
    return page
