import ast
import os
import re
import subprocess
import sys
import traceback
import zipfile
from collections import Counter
from itertools import groupby
from pathlib import Path

import pytest

import cender
import cender.detection.base
import cender.traces.tables
import cender.tracking.tables
from cender.cli.main import main

ROOT = Path(__file__).parent.parent
# Each part may import only from earlier layers.
LAYERS = [
    {"core"},
    {"io", "geometry"},
    {"head", "traces", "simulation", "evaluation", "posture"},
    {"naming", "acquisition"},
    {"config"},
    {"store"},
    {"training"},
    {"detection"},
    {"tracking", "matcher"},
    {"inputs"},
    {"datamodules"},
    {"nn"},
    {"execution"},
    {"report"},
    {"pipeline"},
    {"editing"},
    {"viewer"},
    {"verbs"},
    {"benchmarks"},
    {"cli"},
    {"plugin"},
]


def imported_parts(file):
    """The package itself, with its lazy exports, stands for the verbs."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
        if isinstance(node, ast.Import | ast.ImportFrom):
            for module in (
                [node.module] if hasattr(node, "module") else [n.name for n in node.names]
            ):
                if module.split(".")[0] == "cender":
                    yield [*module.split("."), "verbs"][1]


def test_imports_point_one_way():
    rank = {part: index for index, layer in enumerate(LAYERS) for part in layer}
    for file in (
        ROOT / "cender/config.py",
        ROOT / "cender/datamodules.py",
        ROOT / "cender/nn.py",
        *(ROOT / "cender").glob("*/**/*.py"),
    ):
        own = file.relative_to(ROOT / "cender").parts[0].removesuffix(".py")
        for part in imported_parts(file):
            assert part == own or rank[part] < rank[own], f"{file} imports {part}"


def test_no_folder_has_more_than_20_modules():
    counts = Counter(file.parent for file in (ROOT / "cender").rglob("*.py"))
    crowded = {folder.name for folder, count in counts.items() if count > 20}
    assert crowded <= {"verbs", "parts"}


def test_the_code_that_runs_methods_imports_none_of_them():
    """So it cannot ask which one it has."""
    of_a_method = re.compile(r"cender\.(detection|tracking(?!\.images))\.\w+\.")
    parts = "core", "store", "inputs", "execution", "pipeline", "verbs", "cli", "detection"
    for pattern in ("config", "tracking/*", "tracking/images/*", *(f"{p}/*" for p in parts)):
        files = list((ROOT / "cender").glob(f"{pattern}.py"))
        assert files
        assert not [file for file in files if of_a_method.search(file.read_text("utf-8"))]


@pytest.mark.slow
def test_no_stage_is_reached_through_a_file_twice(tiny, tmp_path, monkeypatch):
    """A callback into its caller's file would show as that file twice in the stack."""
    stacks = []

    def spy_on(module, name):
        original = getattr(module, name)

        def spy(*arguments):
            files = [frame.filename for frame in traceback.extract_stack()]
            stacks.append([file for file, _ in groupby(files) if str(ROOT / "cender") in file])
            return original(*arguments)

        monkeypatch.setattr(module, name, spy)

    spy_on(cender.detection.base, "build_tables")
    spy_on(cender.tracking.tables, "identify_rows")
    spy_on(cender.traces.tables, "build_intensities")
    assert main(["run", f"input=[{tiny}]", f"out={tmp_path}"]) == 0
    assert len(stacks) == 3
    for files in stacks:
        assert len(files) == len(set(files)) > 5, files


@pytest.mark.slow
def test_info_imports_no_pytorch(tiny, tmp_path):
    program = (
        "import sys, cender; from cender.cli.main import main;"
        "assert main(['info', 'input=' + sys.argv[1]]) == 0;"
        "assert cender.info(sys.argv[1])['problem'] is None;"
        "print({'torch', 'pytorch_lightning'} & sys.modules.keys())"
    )
    assert run_python(ROOT, tmp_path, "-c", program, tiny).endswith("set()\n")


def test_the_architecture_page_names_files_that_exist():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    paths = set(re.findall(r"[a-z_]+(?:/[a-z_]+)+(?:\.py|\.yaml|/)(?![\w])", page))
    assert len(paths) > 30
    assert not [
        p for p in paths if not any((base / p).exists() for base in (ROOT, ROOT / "cender"))
    ]


def test_every_export_resolves():
    assert all(
        callable(getattr(cender, name)) for name in {*cender.__all__} - {"__version__", "nn"}
    )
    assert all(callable(getattr(cender.nn, name)) for name in cender.nn.__all__)


def test_the_shipped_files_are_under_10_mb():
    files = [file for file in (ROOT / "checkpoints").rglob("*") if file.is_file()]
    assert 1e6 < sum(file.stat().st_size for file in files) < 1e7


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The package as a wheel installs it, outside the checkout."""
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def run_python(site, folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(site)}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("example", ["plain_trainer", "new_loss"])
def test_an_example_of_training_learns(site, tmp_path, example):
    printed = run_python(site, tmp_path, ROOT / f"examples/{example}.py")
    assert float(printed.split()[-1]) > 0.95


@pytest.mark.slow
def test_the_example_of_a_tracker_is_compared_with_the_others(site, tmp_path):
    run_python(site, tmp_path, ROOT / "examples/new_tracker.py", "--quick")
    page = (tmp_path / "out/new_tracker/benchmarks.md").read_text("utf-8")
    accuracy = dict(re.findall(r"^\| (.*?`.*?) \| ([\d.]+)% ", page, re.MULTILINE))
    assert {"`cender`", "`cpd`"} < accuracy.keys()
    assert float(accuracy["yours: `new_tracker.FeatureMatcher`"]) > 80


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_outside_the_checkout(site, tmp_path):
    program = (
        "from cender.core.paths import CHECKPOINTS, CONF; print(CHECKPOINTS, CONF);"
        "from cender.cli.main import main; raise SystemExit(main(['demo', 'volumes=2']))"
    )
    assert run_python(site, tmp_path, "-c", program).count(str(site)) == 2
    page = (tmp_path / "cender-demo/report.html").read_text("utf-8")
    for asset in (ROOT / "cender/report/assets").glob("*.*s"):  # scripts and style sheets
        assert asset.read_text("utf-8") in page
