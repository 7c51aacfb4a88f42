"""Headless Chromium, watched for script errors and for requests that leave the console."""

import os
import shutil
from contextlib import contextmanager

import pytest

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
_PATIENCE_MS = 90_000
# The browser itself logs a refusal, and a console that has ended. The page shows both.
_EXPECTED = ("status of 400", "ERR_CONNECTION_")


def _lacking(what):
    if os.environ.get("CI") == "true":
        pytest.fail(f"CI must run the console's tests, but {what}")
    pytest.skip(what)


@contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        _lacking("chromium is not on PATH")
    try:
        from playwright.sync_api import expect, sync_playwright
    except ImportError:
        _lacking("playwright is not installed")
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=_FLAGS)


def expect(locator):
    from playwright.sync_api import expect

    return expect(locator)


class Tab:
    """Looks only in the view that is open."""

    def __init__(self, page):
        self.page = page
        self.view = page.locator(".view:visible")

    def open(self, title):
        self.page.get_by_role("navigation").get_by_role("link", name=title, exact=True).click()
        expect(self.view.locator("h1")).to_have_text(title)

    def card(self, title):
        heading = self.page.get_by_role("heading", name=title, exact=True)
        return self.view.locator(".card", has=heading)

    def rows(self, title):
        return self.card(title).locator("tbody tr")

    def fill(self, **values):
        for name, value in values.items():
            control = self.view.locator(f"[name='{name}']")
            if control.evaluate("control => control.tagName") == "SELECT":
                control.select_option(str(value))
            else:
                control.fill(str(value))

    def press(self, name):
        self.view.get_by_role("button", name=name, exact=True).click()

    def shows(self, text):
        expect(self.view).to_contain_text(text, use_inner_text=True)

    def query(self, pattern, **options):
        self.open("Query")
        self.fill(pattern=pattern, **options)
        self.press("Run")


@contextmanager
def tab(browser, url):
    faults = []

    def note_message(message):
        if message.type == "error" and not any(words in message.text for words in _EXPECTED):
            faults.append(message.text)

    with browser.new_context(viewport={"width": 1366, "height": 768}) as context:
        context.set_default_timeout(_PATIENCE_MS)
        context.on("request", lambda sent: sent.url.startswith(url) or faults.append(sent.url))
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
        page.on("console", note_message)
        page.goto(url)
        try:
            yield Tab(page)
        finally:
            assert not faults
