import pytest

from tests.console.browsing import chromium


@pytest.fixture(scope="module")
def browser():
    # Playwright keeps an event loop running in this thread, so no other module may inherit it.
    with chromium() as launched:
        yield launched
