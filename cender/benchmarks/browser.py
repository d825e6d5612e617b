"""The headless Chromium in which the report is tested, timed and photographed."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from cender.benchmarks.bench import UnavailableError

if TYPE_CHECKING:
    from playwright.sync_api import Browser

NAMES = ("chromium", "google-chrome", "chromium-browser")
NO_BROWSER = "no Chromium was found; run scripts/install_system.sh, or set CENDER_BROWSER to one"


def find_chromium() -> str | None:
    own = os.environ.get("CENDER_BROWSER")
    return next(filter(None, map(shutil.which, [own] if own else NAMES)), None)


@contextmanager
def chromium() -> Iterator["Browser"]:
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        raise UnavailableError("it needs `pip install playwright`") from None
    if not (path := find_chromium()):
        raise UnavailableError(NO_BROWSER)
    # Chromium would otherwise look up hosts of its own.
    offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with (
        sync_playwright() as driver,
        driver.chromium.launch(executable_path=path, args=[offline]) as browser,
    ):
        yield browser
