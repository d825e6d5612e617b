"""The manual builds, its commands can be pasted, and its reference and figures follow the code."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import cender
from cender.benchmarks.store import TableStore
from cender.benchmarks.summary import HEADLINES, format_summary
from cender.cli.arguments import parse_settings, split_paths
from cender.cli.main import main
from cender.cli.preview import check_arguments
from cender.config import flatten_settings, load_config
from cender.verbs._catalogue import VERBS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def list_shell_lines(page):
    blocks = re.findall(r"^ *```sh\n(.*?)^ *```", page.read_text("utf-8"), re.M | re.S)
    return [line.strip() for block in blocks for line in block.splitlines()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_shell_lines_mean_the_same_in_bash_zsh_and_powershell(page):
    for line in list_shell_lines(page):
        assert not re.search(r"[#\[\]()*?{}]|\\$", re.sub(r'"[^"]*"', "", line)), line


@pytest.mark.slow
def test_every_command_in_the_manual_has_valid_settings():
    lines = {line for page in PAGES for line in list_shell_lines(page)}
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("cender ")]
    # Sweeps have their own syntax, and a config is a file of the reader's.
    commands = [words for words in commands if not re.search(r" -|config=", " ".join(words))]
    assert len(commands) > 50
    for verb, *words in commands:
        check_arguments(verb, parse_settings(split_paths(verb, words)[1]))


@pytest.mark.slow
def test_the_training_page_trains_scores_and_sweeps(tmp_path, monkeypatch):
    """Its commands run as printed, but on fewer and coarser volumes, and with shorter trainings."""
    brief = "training.volumes=5 tracker.training.copies=100"
    shorter = {
        "volumes=40": "volumes=8 voxel_size=[0.6,0.6,1.5]",
        "training.volumes=30 out": f"{brief} detector.training.epochs=1 out",
        "training.volumes=30": brief,
        "another.tif": "labelled/recording.tif",
    }
    monkeypatch.chdir(tmp_path)
    for line in list_shell_lines(ROOT / "docs/training.md"):
        program, *words = shlex.split(re.sub("|".join(shorter), lambda it: shorter[it[0]], line))
        assert (program, main(words)) == ("cender", 0), line
    scores = cender.evaluate("trained", labels="labelled/labels.csv", model="model")
    assert scores["volumes"] == 3 and min(scores["f1_centres"], scores["top1"]) > 0.9
    assert pd.read_csv("sweep/trials.csv")["state"].tolist() == ["complete"] * 4
    assert Path("sweep/best/model.yaml").exists() and Path("another/traces.csv").exists()


def test_the_reference_lists_each_setting_with_its_default():
    sections = runpy.run_path(str(ROOT / "scripts/reference_pages.py"))["group_settings"]()
    listed = {key: default for rows in sections.values() for key, default, _ in rows if default}
    defaults = dict(flatten_settings(load_config().model_dump(mode="json")))
    chosen_by_name = ("detector.", "tracker.", "preset")
    assert listed.keys() >= {key for key in defaults if not key.startswith(chosen_by_name)}
    assert listed["traces.radius"] == "2.0" and listed["simulation.nuclei"] == "[160, 188]"


def test_the_readmes_figures_are_those_of_the_benchmarks_summary():
    summary = format_summary(TableStore(ROOT / "docs"))
    assert summary.count("\n") == len(HEADLINES) + 1
    rows = re.findall(r"^\|.*%.*", (ROOT / "README.md").read_text("utf-8"), re.M)
    assert len(rows) > 3
    for row in rows:
        assert "|".join(row.split("|")[-3:]) in summary, row


@pytest.mark.slow
def test_the_site_builds_without_a_warning_and_has_the_whole_api(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stderr
    for page, anchors in {
        "commands": VERBS,
        "api": [f"cender.{name}" for name in {*cender.__all__} - {"__version__", "nn"}],
        "api-nn": [f"cender.nn.{name}" for name in cender.nn.__all__],
    }.items():
        found = re.findall(r'<h2 id="([^"]+)"', (tmp_path / f"{page}.html").read_text("utf-8"))
        assert set(found) == set(anchors)
