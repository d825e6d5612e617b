import os

import pytest

from cender.benchmarks.parts.report import NO_BROWSER, find_chromium, open_chromium


# Playwright keeps an event loop running, which must end before other modules' tests.
@pytest.fixture(scope="module")
def browser():
    if not find_chromium():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(NO_BROWSER)
    with open_chromium() as launched:
        yield launched


@pytest.fixture
def visit(browser):
    """Opens a report, and fails the test if it logs anything or asks for anything but itself."""
    context, complaints = browser.new_context(), []
    context.set_default_timeout(15_000)

    def opened(report, width=1300, height=1500):
        page, url = context.new_page(), report.as_uri()
        page.set_viewport_size({"width": width, "height": height})
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("request", lambda it: it.url.startswith((url, "data:")) or complaints.append(it))
        page.goto(url)
        page.locator("#projection canvas[data-t]").wait_for()
        return page

    yield opened
    context.close()
    assert complaints == []
