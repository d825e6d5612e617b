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
from cender.config import Config, load_config
from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.core.progress import showing_progress
from cender.core.version import __version__
from cender.execution.job import Job
from cender.store.digests import digest_code, json_digest
from cender.store.folders import claim_folder
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job

# Everything that the parts read from the data folder. A change in any of it starts a new cache.
DATA_SETS = (
    "nerve",
    "second-worm",
    "neuropal",
    "atlas",
    "posture",
    "behaviour",
    "moving-worm",
    "restrained-head",
    "camera",
    "sweep",
    "dataset",
    "benchmarks/fDNC",
)
CHANGE_PHRASES = {
    "cender_version": "another release",
    "seeds": "other seeds",
    "quick": "another quick=",
    "data_digest": "other data",
    "tracker": "another tracker of yours, or none",
}

log = logging.getLogger(__name__)


@contextmanager
def _redirect_log(file: Path) -> Iterator[None]:
    """Log to `file` only: a part runs the verbs hundreds of times, some on faulty input."""
    logger, handler = logging.getLogger("cender"), logging.FileHandler(file, encoding="utf-8")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    try:
        with showing_progress(False):
            yield
    finally:
        logger.handlers, logger.propagate = before
        handler.close()


def _choose_seeds(part: Part, config: Config) -> list[int]:
    return list(config.seeds or part.seeds[: 1 if config.quick else None])


def _own_tracker(job: Job) -> dict[str, Any]:
    if job.config.tracker == load_config().tracker:
        return {}
    return {key: value for key, value in job.overrides.items() if key.startswith("tracker")}


def _describe_own_tracker(part: Part, job: Job) -> dict[str, Any] | None:
    if not (part.compares_trackers and _own_tracker(job)):
        return None
    settings = job.config.tracker.model_dump(mode="json")
    return {"settings": settings, "code": digest_code({"tracker": settings})}


def _choose_parts(job: Job) -> list[Part]:
    """With a tracker of the user's, the default is the parts that can compare it."""
    parts = select_parts(job.config.parts)
    if not _own_tracker(job):
        return parts
    if not (comparing := [part for part in parts if part.compares_trackers]):
        raise CenderError(
            "None of these parts takes your tracker; give parts=trackers-real, or none."
        )
    return comparing if job.config.parts is None else parts


def _needs_measuring(part: Part, store: TableStore, data: Path, job: Job) -> bool:
    """Keep a table that would come out the same, and replace others only with overwrite=true."""
    if store.read_table(part.name) is None:
        return True
    stored, config = store.read_metadata(part.name), job.config
    now = {
        "cender_version": __version__,
        "seeds": _choose_seeds(part, config),
        "quick": config.quick,
    }
    now["data_digest"] = hash_data(data, stored["data"])
    now["tracker"] = _describe_own_tracker(part, job)
    changed = [key for key, value in now.items() if stored.get(key) != value]
    if changed and not config.overwrite:
        raise CenderError(
            f"{part.name} in {store.out} was measured with {CHANGE_PHRASES[changed[0]]}; give "
            "another out=, or overwrite=true to replace it."
        )
    return bool(changed) or any(any(data.glob(name)) for name in stored["missing"])


def _measure_part(part: Part, store: TableStore, data: Path, cache: Path, job: Job) -> None:
    config, seeds = job.config, _choose_seeds(part, job.config)
    scratch, pictures = cache / "scratch", store.folder / "overlays"
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    pictures.mkdir(exist_ok=True)
    bench = Bench(data, scratch, cache, pictures, tuple(seeds), config.quick, _own_tracker(job))
    try:
        with _redirect_log(cache / "log.txt"):
            table = pd.DataFrame(part.measure(bench))
    except UnavailableError as error:
        log.warning("%s is left out: %s.", part.name, error)
        if store.read_table(part.name) is None:
            store.save(part.name, None, {"unavailable": str(error)})
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    used = [pattern for pattern, exists in bench.searched.items() if exists]
    missing = [pattern for pattern in bench.searched if pattern not in used]
    if missing:
        log.warning("%s did without %s, which %s lacks.", part.name, ", ".join(missing), data)
    metadata = {"seeds": seeds, "quick": config.quick, "machine": describe_machine()}
    metadata |= {"missing": missing, "data": used, "data_digest": hash_data(data, used)}
    if tracker := _describe_own_tracker(part, job):
        metadata["tracker"] = tracker
    store.save(part.name, table, metadata)


@configurable
def benchmark(*, out: PathLike, data: PathLike | None = None, **settings: Any) -> Path:
    """Measure the published tables and our comparisons. Parts that `out` has are kept.

    Args:
        out: The folder for the page, its tables and its figures.
        data: The folder of data sets (docs/data.md); by default CENDER_DATA, or else `data`.
        **settings: Any that `cender benchmark --help` lists, such as `quick=True`.

    Returns:
        The path of the page, which shows every part measured so far.

    Examples:
        >>> page = cender.benchmark(parts=["table-4", "names"], data="data", out="bench")
    """
    folder = as_path(data or os.environ.get("CENDER_DATA") or "data")
    if data and not folder.is_dir():
        raise CenderError(f"data={data} is not a folder; see docs/data.md for its layout.")
    store = TableStore(as_path(out))
    with start_job("benchmark", settings) as job, claim_folder(store.folder):
        config, page, parts = job.config, store.out / PAGE, _choose_parts(job)
        if page.exists() and not is_generated(page) and not config.overwrite:
            raise CenderError(f"{page} is not from this command; give another out=, or move it.")
        pending = [part for part in parts if _needs_measuring(part, store, folder, job)]
        if kept := len(parts) - len(pending):
            log.info("%d part(s) are already measured in %s.", kept, store.out)
        inputs = json_digest([__version__, config.quick, hash_data(folder, DATA_SETS)])
        unavailable, failed = [], []
        for index, part in enumerate(pending, 1):
            log.info("Measuring %s (%d of %d).", part.name, index, len(pending))
            try:
                _measure_part(part, store, folder, store.folder / "cache" / inputs[:12], job)
            except UnavailableError as error:
                unavailable.append(error)
            except CenderError as error:
                log.warning("%s failed: %s", part.name, error)
                failed.append((part.name, error))
            write_page(store, GROUPS)
        write_page(store, GROUPS)
    if failed:
        raise CenderError(f"{len(failed)} part(s) failed. {failed[0][0]}: {failed[0][1]}")
    if unavailable and len(unavailable) == len(parts):
        raise CenderError(
            f"Nothing could be measured: {unavailable[0]}. The data folder is {folder}; give "
            "yours as data=, laid out as in docs/data.md."
        )
    return page
