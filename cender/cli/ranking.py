"""The models of a training sweep: each one's score, their table, and a copy of the best."""

import json
import logging
import shutil
from pathlib import Path
from statistics import mean
from typing import Any

import pandas as pd

from cender.core.errors import CenderError
from cender.core.methods import DETECTOR, RECOGNIZER
from cender.core.paths import atomic_write
from cender.io.manifests import MODEL, read_manifest
from cender.io.tables import write_table

TRIALS, BEST = "trials.csv", "best"
JOB_SCORES = ".trials"  # a file from each job, since jobs may run on other machines
SCORE_NAMES = {RECOGNIZER: ("top1",), DETECTOR: ("f1_centres", "f1_2d")}

log = logging.getLogger(__name__)


def read_validation_scores(model: Path) -> dict[str, float]:
    """Return each trained part's scores and their mean, `score`; none if no volume was held out."""
    manifest = read_manifest(model / MODEL)
    scores = {
        name: score
        for part, names in SCORE_NAMES.items()
        for name, score in manifest.get(part, {}).get("validation", {}).items()
        if name in names
    }
    return {"score": round(mean(scores.values()), 5), **scores} if scores else {}


def prepare_folder(out: Path, overwrite: bool) -> None:
    """Refuse to replace a user's own files. `best` may go if it is only a copy of some trial."""
    if (out / BEST).exists() and not overwrite:
        models = [file.read_bytes() for file in out.glob(f"[0-9]*/{MODEL}")]
        if not (out / BEST / MODEL).is_file() or (out / BEST / MODEL).read_bytes() not in models:
            raise CenderError(
                f"{out / BEST} is no copy of a trial in {out}; move it away, or give another out=."
            )
    if (out / TRIALS).exists() and not overwrite and _read_best_score(out) is None:
        raise CenderError(
            f"{out / TRIALS} is not from a sweep; move it away, or give another out=."
        )
    shutil.rmtree(out / JOB_SCORES, ignore_errors=True)


def _read_best_score(out: Path) -> float | None:
    try:
        return float(pd.read_csv(out / TRIALS, usecols=["job", "score"])["score"].max())
    except (OSError, ValueError):
        return None


def record_trial(out: Path, job: int, row: dict[str, Any]) -> None:
    (out / JOB_SCORES).mkdir(exist_ok=True)
    with atomic_write(out / JOB_SCORES / f"{job}.json") as temporary:
        temporary.write_text(json.dumps({"job": job} | row), "utf-8")


def rank_trials(out: Path, replace_better: bool) -> None:
    """Tabulate the finished trials and copy the best. Of equal scores, the earliest wins."""
    rows = [json.loads(file.read_text("utf-8")) for file in (out / JOB_SCORES).glob("*.json")]
    shutil.rmtree(out / JOB_SCORES, ignore_errors=True)
    scored = [row for row in rows if "score" in row]
    if not scored:
        if rows:
            log.warning("No trial has a validation score, so none is best; label more volumes.")
        return
    to_beat = None if replace_better else _read_best_score(out)
    if to_beat is not None and to_beat >= max(row["score"] for row in scored):
        log.info("%s and %s stay as the last sweep left them.", out / BEST, TRIALS)
        return
    table = pd.DataFrame(rows).sort_values(["score", "job"], ascending=[False, True])
    write_table(table, out / TRIALS)
    job, score = table["job"].iloc[0], table["score"].iloc[0]
    winner = out / str(job)
    (out / BEST).mkdir(exist_ok=True)
    for earlier in [*(out / BEST).glob(MODEL), *(out / BEST).glob("*.pt")]:
        earlier.unlink()
    for name in [*read_manifest(winner / MODEL)["files"], MODEL]:
        shutil.copyfile(winner / name, out / BEST / name)
    log.info("Job %d is best, with a validation score of %.4f: model=%s", job, score, out / BEST)
