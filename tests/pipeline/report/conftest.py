import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from benchmarks.processes import PATIENCE


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("there is no Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, timeout=1000 * PATIENCE)


@pytest.fixture
def page(browser):
    """A page on which no dialog may open and nothing may go wrong."""
    page, troubles = browser.new_page(), []
    page.set_default_timeout(1000 * PATIENCE)
    page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("console", lambda line: "ERR_CONNECTION" in line.text or troubles.append(line.text))
    yield page
    page.close()
    assert troubles == []
