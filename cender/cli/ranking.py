"""The models of a training sweep: each one's score, their table, and a copy of the best."""

import json
import logging
import math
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
from cender.store.folders import claim_folder, write_together

TRIALS, BEST = "trials.csv", "best"
STUDY, BEST_VALUES = "study.log", "optimization_results.yaml"  # of a sweep with Optuna
RECORDS = ".trials"  # a file from each job, since jobs may run on other machines
COMPLETE, FAILED = "complete", "failed"
SCORE_NAMES = {RECOGNIZER: ("top1",), DETECTOR: ("f1_centres", "f1_2d")}

Scores = dict[str, float]
Row = dict[str, Any]

log = logging.getLogger(__name__)


def read_validation_scores(model: Path) -> Scores:
    """Return each trained part's scores and their mean, `score`; none if no volume was held out."""
    manifest = read_manifest(model / MODEL)
    scores = {
        name: score
        for part, names in SCORE_NAMES.items()
        for name, score in manifest.get(part, {}).get("validation", {}).items()
        if name in names
    }
    return {"score": round(mean(scores.values()), 5), **scores} if scores else {}


def _is_copy_of_trial(out: Path) -> bool:
    """Whether `best` holds nothing of the user's own."""
    if not (best := out / BEST).is_dir():
        return False
    with claim_folder(best):  # finishes a copy that a kill cut short
        models = [file.read_bytes() for file in out.glob(f"[0-9]*/{MODEL}")]
    if not (best / MODEL).is_file():
        return not any(best.iterdir())
    return (best / MODEL).read_bytes() in models


def require_replaceable(out: Path) -> None:
    """Refuse to replace a user's own files. `best` may go if it is only a copy of some trial."""
    if (out / BEST).exists() and not _is_copy_of_trial(out):
        raise CenderError(
            f"{out / BEST} is no copy of a trial in {out}; move it away, or give another out=."
        )
    if (out / TRIALS).exists() and _read_best_score(out) is None:
        raise CenderError(
            f"{out / TRIALS} is not from a sweep; move it away, or give another out=."
        )


def has_trials(out: Path) -> bool:
    """Whether a numbered folder holds a model, or the checkpoint of an unfinished one."""
    return any(any(out.glob(f"[0-9]*/{name}")) for name in (MODEL, "unfinished-*"))


def forget_sweep(out: Path) -> None:
    """Remove what describes the numbered folders, before another sweep writes them."""
    clear_records(out)
    if (out / STUDY).exists():
        (out / BEST_VALUES).unlink(missing_ok=True)
        (out / STUDY).unlink()


def _read_best_score(out: Path) -> float | None:
    try:
        return float(pd.read_csv(out / TRIALS, usecols=["job", "score"])["score"].max())
    except (OSError, ValueError):
        return None


def build_row(job: int, scores: Scores | None, values: dict[str, Any]) -> Row:
    """Return a trial's row of the table. One that failed has None for its scores."""
    state = FAILED if scores is None else COMPLETE
    return {"job": job, **(scores or {}), **values, "state": state}


def record_trial(out: Path, job: int, scores: Scores | None) -> None:
    (out / RECORDS).mkdir(exist_ok=True)
    with atomic_write(out / RECORDS / f"{job}.json") as temporary:
        temporary.write_text(json.dumps(scores), "utf-8")


def read_records(out: Path) -> dict[int, Scores | None]:
    files = (out / RECORDS).glob("*.json")
    return {int(file.stem): json.loads(file.read_text("utf-8")) for file in files}


def clear_records(out: Path) -> None:
    shutil.rmtree(out / RECORDS, ignore_errors=True)


def _copy_model(model: Path, best: Path) -> None:
    names = [*read_manifest(model / MODEL)["files"], MODEL]
    with claim_folder(best), write_together(best) as scratch:
        for name in names:
            shutil.copyfile(model / name, scratch / name)
        for earlier in [file for file in best.glob("*.pt") if file.name not in names]:
            earlier.unlink()


def save_ranking(out: Path, rows: list[Row]) -> Row | None:
    """Tabulate the trials, and copy and return the best. Of equal scores, the earliest wins."""
    rows = sorted(rows, key=lambda row: (-row.get("score", -math.inf), row["job"]))
    if not rows or "score" not in rows[0]:
        if any(row["state"] == FAILED for row in rows) and not (out / BEST).exists():
            write_table(pd.DataFrame([{"job": 0, "score": None} | r for r in rows]), out / TRIALS)
        return None
    write_table(pd.DataFrame(rows), out / TRIALS)
    winner = out / str(rows[0]["job"])
    scores = read_validation_scores(winner) if (winner / MODEL).is_file() else {}
    if scores.get("score") != rows[0]["score"]:
        log.warning("The best model is no longer in %s, so %s stays as it is.", winner, out / BEST)
        return None
    _copy_model(winner, out / BEST)
    return rows[0]


def rank_trials(out: Path, rows: list[Row], replace_better: bool = True) -> None:
    """Save the ranking at the end of a sweep, and say what came of it."""
    scores = [row["score"] for row in rows if "score" in row]
    to_beat = None if replace_better else _read_best_score(out)
    if scores and to_beat is not None and to_beat >= max(scores):
        log.info("%s and %s stay as the last sweep left them.", out / BEST, TRIALS)
    elif best := save_ranking(out, rows):
        message = "Job %d is best, with a validation score of %.4f: model=%s"
        log.info(message, best["job"], best["score"], out / BEST)
        if (tied := scores.count(best["score"])) > 1:
            log.info("%d trials share that score; more validation volumes may part them.", tied)
    elif not scores and any(row["state"] == COMPLETE for row in rows):
        log.warning("No trial has a validation score, so none is best; label more volumes.")
