import shutil

import pytest

import pgrl_mm
from tests.reporting.staged import train_staged, write_data


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    """Do not change it."""
    return write_data(tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="session")
def undecided(data, tmp_path_factory):
    """A run that suspects the poison and keeps it, with its report. Do not change it."""
    run = train_staged(data, out=tmp_path_factory.mktemp("run"))
    run.report()
    return run


@pytest.fixture
def copy(undecided):
    """The same run in a folder that may be changed."""
    return pgrl_mm.load(shutil.copytree(undecided.path, "run"))


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def visit(browser):
    """Opens a file or an address in a new tab of one phone.

    No page may raise an error or a dialog, be wider than the screen, or ask for anything from elsewhere.
    """
    context = browser.new_context(viewport={"width": 360, "height": 740}, has_touch=True)
    context.set_default_timeout(10_000)
    trouble = []

    def opened(path):
        page = context.new_page()
        page.on("dialog", trouble.append)
        page.on("pageerror", trouble.append)
        address = path if isinstance(path, str) else path.as_uri()
        own = ("data:", "blob:", address if isinstance(path, str) else "file:")
        page.on("request", lambda request: request.url.startswith(own) or trouble.append(request))
        page.goto(address)
        return page

    yield opened
    too_wide = [page.evaluate("document.documentElement.scrollWidth > innerWidth") for page in context.pages]
    context.close()
    assert not trouble and not any(too_wide)
