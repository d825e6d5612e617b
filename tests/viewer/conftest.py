import os
import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest

from cender.verbs.view import open_session
from tests.mistakes import lab_folder
from tests.viewer.person import Person


@pytest.fixture(scope="session")
def screen(tmp_path_factory):
    """Qt, on a virtual screen of its own, with napari's settings kept from the user's."""
    if sys.platform != "linux":
        pytest.skip("the viewer is driven through Xvfb and xdotool, which need Linux")
    missing = [module for module in ("napari", "PySide6") if not find_spec(module)]
    missing += [program for program in ("Xvfb", "xdotool") if not shutil.which(program)]
    if missing:
        reason = f"{' and '.join(missing)} missing; run `python scripts/install.py --system view`"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    # Qt cannot outlive its screen, so that ends by itself when this process has left it.
    command = ["Xvfb", "-displayfd", "1", "-screen", "0", "1400x900x24", "-nolisten", "tcp"]
    xvfb = subprocess.Popen(
        [*command, "-terminate"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DISPLAY", f":{int(xvfb.stdout.readline())}")
        patch.setenv("QT_QPA_PLATFORM", "xcb")
        patch.delenv("WAYLAND_DISPLAY", raising=False)
        patch.setenv("NAPARI_CONFIG", str(tmp_path_factory.mktemp("napari") / "settings.yaml"))
        from napari.qt import get_qapp

        yield get_qapp()


@pytest.fixture
def lab(tmp_path_factory):
    return lab_folder(tmp_path_factory)


@pytest.fixture
def qt_errors(monkeypatch):
    """Qt prints what its callbacks raise, and goes on."""
    raised = []
    monkeypatch.setattr("sys.excepthook", lambda _, error, __: raised.append(error))
    yield
    if raised:
        raise raised[0]


@pytest.fixture
def person(screen, lab, qt_errors):
    """At a window that shows `first`."""
    from cender.viewer.window import open_window

    window = open_window(open_session(lab / "first"))
    yield Person(screen, window)
    window.viewer.close()
