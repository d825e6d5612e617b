"""The set-up scripts, with pip, apt-get and the programs that they start replaced by spies."""

import ast
import importlib
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

import cender

ROOT = Path(__file__).parent.parent
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="apt-get needs Linux")


@pytest.fixture
def scripts(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    commands = importlib.import_module("bootstrap.commands")
    environment, calls, started = commands.environment, [], []

    def call(command, **_):
        calls.append(command)
        if command[1:3] == ["-m", "venv"]:
            for name in ("python", "pip"):
                program = environment.locate_program(Path(command[-1]), name)
                program.parent.mkdir(parents=True, exist_ok=True)
                program.touch()
        return 0

    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(environment, "VENV", tmp_path / "usual")
    monkeypatch.setattr(environment, "LOWEST_VENV", tmp_path / "lowest")
    monkeypatch.setattr(environment, "hand_over", lambda *command: started.append(command))
    monkeypatch.setattr(subprocess, "call", call)
    monkeypatch.setattr(subprocess, "run", call)
    monkeypatch.setattr(commands.system, "list_missing_packages", lambda: ["xvfb"])
    return SimpleNamespace(**vars(commands), calls=calls, started=started)


def installed(scripts):
    return [command[-1] for command in scripts.calls if command[1:3] == ["-m", "pip"]]


def test_extras_add_up_and_nothing_is_installed_twice(scripts):
    for words in ([], [], ["view"], ["sweep,nwb"], ["view", "nwb"], [], ["zarr", "nd2"]):
        scripts.run_install(words)
    assert installed(scripts) == [".", ".[view]", ".[nwb,sweep,view]", ".[nd2,nwb,sweep,view,zarr]"]


def test_a_changed_pin_installs_again(scripts, monkeypatch):
    scripts.run_install(["view"])
    monkeypatch.setattr(scripts.environment, "read_pins", lambda: "torch==3")
    scripts.run_install([])
    assert installed(scripts) == [".[view]"] * 2


def test_a_failed_install_is_tried_again(scripts, monkeypatch):
    scripts.run_install([])
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="pip could not"):
        patch.setattr(subprocess, "call", lambda *_, **__: 1)
        scripts.run_install(["view"])
    scripts.run_install(["view"])
    assert installed(scripts) == [".", ".[view]"]


def test_a_misspelt_extra_is_refused_before_any_work(scripts):
    with pytest.raises(SystemExit, match=r"no extra 'veiw'; choose from .*view"):
        scripts.run_install(["veiw"])
    assert not scripts.calls


def test_an_intel_mac_is_told_why(scripts, monkeypatch):
    monkeypatch.setattr(
        scripts.environment, "sys", SimpleNamespace(platform="darwin", exit=sys.exit)
    )
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    with pytest.raises(SystemExit, match="Intel Macs"):
        scripts.run_demo([])


def test_the_demo_on_windows_starts_the_environments_exe(scripts, monkeypatch, tmp_path):
    monkeypatch.setattr(scripts.environment, "sys", SimpleNamespace(**vars(sys)))
    scripts.environment.sys.platform = "win32"
    scripts.run_demo(["volumes=4"])
    program = tmp_path / "usual/Scripts/cender.exe"
    assert scripts.started == [(program, "demo", "out=out/demo", "volumes=4")]


@linux_only
def test_system_packages_are_installed_only_when_asked_for(scripts, monkeypatch, capsys):
    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    scripts.run_tests(["-m", "not slow", "--coverage"])
    assert "sudo apt-get install xvfb" in capsys.readouterr().err
    assert [command[2] for command in scripts.calls] == ["venv", "pip"]
    assert "--cov" in scripts.started[0] and scripts.started[0][-2:] == ("-m", "not slow")
    scripts.run_install(["--system"])
    update, install = scripts.calls[2:]
    assert (update[-1], install[0], install[-1]) == ("update", "sudo", "xvfb")


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="--lowest needs the lowest Python")
def test_the_lowest_versions_are_the_floors_in_an_environment_of_their_own(scripts, tmp_path):
    scripts.run_tests(["--lowest"])
    pins = (tmp_path / "lowest/constraints.txt").read_text().split()
    project = scripts.environment.read_project()
    for line in project["dependencies"] + project["optional-dependencies"]["view"]:
        needed = Requirement(line)
        (floor,) = (clause.version for clause in needed.specifier if clause.operator == ">=")
        assert f"{needed.name}=={floor}" in pins
    assert not (tmp_path / "usual").exists()


@pytest.mark.parametrize("script", ["demo", "install", "test"])
@pytest.mark.parametrize("version", [(3, 10, 0), (3, 14, 0)])
def test_an_unsuitable_python_gets_one_line(monkeypatch, script, version):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    for module in [name for name in sys.modules if name.split(".")[0] == "bootstrap"]:
        monkeypatch.delitem(sys.modules, module)
    message = rf"needs Python 3\.11 to 3\.13, and this is 3\.{version[1]}\."
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match=message):
        patch.setattr(sys, "version_info", version)
        runpy.run_path(f"{ROOT}/scripts/{script}.py")
    for file in (f"{script}.py", "bootstrap/__init__.py"):  # which an old Python must parse
        ast.parse((ROOT / "scripts" / file).read_text("utf-8"), feature_version=(3, 4))


def test_the_scripts_the_workflow_and_the_package_agree_on_the_pythons(scripts):
    project, bootstrap = scripts.environment.read_project(), sys.modules["bootstrap"]
    allowed = [*SpecifierSet(project["requires-python"]).filter(f"3.{n}" for n in range(30))]
    assert [f"3.{n}" for n in range(bootstrap.OLDEST[1], bootstrap.NEWEST[1] + 1)] == allowed
    assert re.findall(r"Python :: (3\.\d+)", " ".join(project["classifiers"])) == allowed
    workflow = yaml.safe_load((ROOT / ".github/workflows/ci.yml").read_text("utf-8"))
    assert workflow["jobs"]["tests"]["strategy"]["matrix"]["python"] == allowed


def test_the_citation_is_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == cender.__version__
