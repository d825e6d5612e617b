"""Checking that a window can be opened, since Qt ends the whole process where it cannot."""

import os
import subprocess
import sys

from cender.core.errors import CenderError, missing_extra_error

ADVICE = "run it on a desktop or through `ssh -X`, or open the results' report.html in a browser"
LIBRARIES = "libegl1 libgl1 libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxkbcommon-x11-0"
NO_QT, NO_OPENGL = 3, 4
PROBE = f"""
try:
    import qtpy
except ImportError:
    import importlib.util
    if not importlib.util.find_spec("PySide6"):
        raise SystemExit({NO_QT})
from qtpy.QtGui import QGuiApplication, QOpenGLContext
application = QGuiApplication([])
raise SystemExit(0 if QOpenGLContext().create() else {NO_OPENGL})
"""


def _has_application() -> bool:
    widgets = sys.modules.get("qtpy.QtWidgets")
    return widgets is not None and widgets.QApplication.instance() is not None


def require_display() -> None:
    if _has_application():
        return
    screen = os.environ.get("WAYLAND_DISPLAY") or os.environ.get("DISPLAY")
    if sys.platform == "linux" and not screen:
        raise CenderError(f"The viewer needs a display, and DISPLAY is not set; {ADVICE}.")
    probe = subprocess.run([sys.executable, "-P", "-c", PROBE], capture_output=True, check=False)
    if probe.returncode == NO_QT:
        raise missing_extra_error("The viewer", "Qt", "view")
    if probe.returncode == NO_OPENGL:
        raise CenderError(f"The viewer needs OpenGL, which this display lacks; {ADVICE}.")
    if probe.returncode:
        raise CenderError(
            f"Qt cannot open a window on display {screen or 'of this computer'}. If it is "
            f"reachable, install Qt's libraries (on Debian: {LIBRARIES}); if not, {ADVICE}."
        )
