"""The system packages that some tests need: a browser, and a virtual screen for the viewer."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

BROWSERS = ("chromium", "google-chrome", "chromium-browser")
BROWSER_PACKAGES = ("chromium", "fonts-dejavu-core")
# A virtual screen, keys and clicks for it, software OpenGL and Qt's libraries.
VIEWER_PACKAGES = (
    *("xvfb", "xdotool", "libgl1", "libgl1-mesa-dri", "libegl1", "libdbus-1-3", "libfontconfig1"),
    *("libglib2.0-0", "libxcb-cursor0", "libxcb-icccm4", "libxcb-keysyms1", "libxcb-shape0"),
    *("libxkbcommon-x11-0", "fonts-dejavu-core"),
)


def find_browser() -> str | None:
    """Return a Chromium or Chrome. Windows and macOS keep theirs off the PATH."""
    windows = Path(os.environ.get("PROGRAMFILES", "C:/Program Files"))
    usual = (
        str(windows / "Google/Chrome/Application/chrome.exe"),
        "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
    )
    found = filter(None, map(shutil.which, (*BROWSERS, *usual)))
    return os.environ.get("CENDER_BROWSER") or next(found, None)


def list_missing_packages() -> list[str]:
    """Return Debian's names for what this Linux lacks."""
    missing = [] if find_browser() else list(BROWSER_PACKAGES)
    if shutil.which("dpkg-query"):
        installed = _list_installed_packages()
        missing += [package for package in VIEWER_PACKAGES if package not in installed]
    elif not (shutil.which("Xvfb") and shutil.which("xdotool")):
        missing += VIEWER_PACKAGES
    return list(dict.fromkeys(missing))


def _list_installed_packages() -> set[str]:
    """Include what they provide, since newer releases have renamed some."""
    fields = "--showformat=${db:Status-Abbrev}${Package} ${Provides}\n"
    listing = subprocess.check_output(["dpkg-query", "--show", fields], encoding="utf-8")
    lines = [line for line in listing.splitlines() if line.startswith("ii")]
    return {word for line in lines for word in line.replace(",", " ").split()}


def describe_missing() -> str | None:
    """Say what the tests lack, and how to get it."""
    if sys.platform != "linux":
        advice = "The report's tests need Chrome; install it, or set CENDER_BROWSER to its path."
        return None if find_browser() else advice
    if not (missing := " ".join(list_missing_packages())):
        return None
    if not shutil.which("apt-get"):
        return f"Some tests need what Debian calls {missing}. Install your system's equivalents."
    return (
        "The tests of the report or the viewer need system packages. To install them, run:\n"
        f"  sudo apt-get install {missing}"
    )


def install_packages() -> None:
    """Install what is missing with apt-get, through sudo unless this is root."""
    if sys.platform != "linux" or not shutil.which("apt-get"):
        print(describe_missing() or "Nothing is missing.", file=sys.stderr)
    elif missing := list_missing_packages():
        print(f"Installing {' '.join(missing)} for the tests.", file=sys.stderr)
        apt = ["env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
        apt = [*(["sudo"] if os.geteuid() else []), *apt, "-o", "DPkg::Lock::Timeout=300"]
        try:
            for step in (["update"], ["install", "--yes", "--no-install-recommends", *missing]):
                subprocess.run([*apt, *step], stdout=subprocess.DEVNULL, check=True)
        except (OSError, subprocess.CalledProcessError):
            sys.exit(f"apt-get could not install {' '.join(missing)}.")
