import ast
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import cender

ROOT = Path(__file__).parent.parent
# Each part may import only from earlier layers.
LAYERS = [
    {"core"},
    {"io", "geometry", "training"},
    {"head", "traces", "simulation", "evaluation", "posture"},
    {"detection", "naming"},
    {"tracking"},
    {"config"},
    {"store"},
    {"inputs"},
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
    for file in (ROOT / "cender").glob("*/**/*.py"):
        own = file.relative_to(ROOT / "cender").parts[0]
        for part in imported_parts(file):
            assert part == own or rank[part] < rank[own], f"{file} imports {part}"


def test_every_export_resolves():
    assert all(callable(getattr(cender, name)) for name in cender.__all__ if name != "__version__")


def test_the_shipped_files_are_under_10_mb():
    files = [file for file in (ROOT / "checkpoints").rglob("*") if file.is_file()]
    assert 1e6 < sum(file.stat().st_size for file in files) < 1e7


def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    program = (
        "from cender.core.paths import CHECKPOINTS, CONF; print(CHECKPOINTS, CONF);"
        "from cender.cli.main import main; raise SystemExit(main(['demo', 'volumes=2']))"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(str(tmp_path / "site")) == 2
    page = (tmp_path / "cender-demo/report.html").read_text("utf-8")
    for asset in (ROOT / "cender/report/assets").glob("*.*s"):  # scripts and style sheets
        assert asset.read_text("utf-8") in page
