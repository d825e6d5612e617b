"""The public functions' docstrings are complete, and their examples work."""

import doctest
import inspect
import re
import shutil
from types import SimpleNamespace
from unittest.mock import create_autospec

import pytest

import cender
from cender.verbs._catalogue import VERBS
from cender.verbs._job import start_job
from tests.helpers import small_animal

QUICK = ["info", "detect", "track", "extract", "run", "evaluate", "export", "Results"]


def run_example(name, module):
    text = inspect.getdoc(getattr(cender, name))
    example = doctest.DocTestParser().get_doctest(text, {"cender": module}, name, None, 0)
    assert doctest.DebugRunner().run(example).attempted


@pytest.mark.parametrize("verb", VERBS)
def test_a_verb_documents_its_arguments_and_result(verb):
    function = getattr(cender, verb)
    _, arguments, result, example = re.split(
        r"\n(?:Args|Returns|Examples):\n", inspect.getdoc(function)
    )
    documented = re.findall(r"^    \**(\w+): ", arguments, re.MULTILINE)
    assert documented == list(inspect.signature(function).parameters)
    assert result.strip() and f"cender.{verb}(" in example


@pytest.mark.parametrize("verb", VERBS)
def test_the_settings_that_a_docstring_suggests_are_valid(verb):
    text = " ".join(inspect.getdoc(getattr(cender, verb)).split())
    suggested = re.findall(r"`(\w+=[^`]+)`", text.partition("**settings:")[2])
    with start_job(verb, eval(f"dict({', '.join(suggested)})")) as job:
        assert job.overrides


@pytest.mark.parametrize("name", sorted({*cender.nn.__all__} - {"Detector", "Top1", "Tracker"}))
def test_a_part_of_nn_documents_its_arguments(name):
    part = getattr(cender.nn, name)
    documented = re.findall(r"^    \**(\w+): ", inspect.getdoc(part), re.MULTILINE)
    assert set(documented) >= set(inspect.signature(part).parameters)


@pytest.mark.parametrize("name", QUICK)
def test_a_quick_example_runs(name, tiny, unbroken, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(tiny, "worm.tif")
    small_animal()[1].to_csv("labels.csv", index=False)
    if name != "run":
        shutil.copytree(unbroken, "results")
    run_example(name, cender)


@pytest.mark.parametrize("verb", sorted(VERBS.keys() - QUICK))
def test_any_other_example_is_a_valid_call(verb):
    function = getattr(cender, verb)
    run_example(verb, SimpleNamespace(**{verb: (spy := create_autospec(function))}))
    call = inspect.signature(function).bind(*spy.call_args.args, **spy.call_args.kwargs)
    with start_job(verb, call.arguments.get("settings", {})):
        assert spy.call_count == 1
