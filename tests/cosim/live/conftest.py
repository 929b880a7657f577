from contextlib import ExitStack

import pytest

import cosim
from cosim import scenario
from cosim.live.session import Session


@pytest.fixture
def session():
    """Open a session that the test steps itself, and take it to a time."""
    with ExitStack() as stack:

        def session(source, until=0, **overrides):
            opened = stack.enter_context(Session(scenario.read(source, overrides), paused=True))
            while opened.episode.time < until:
                opened.step()
            return opened

        yield session


@pytest.fixture
def repeats(tmp_path):
    """Check that a result's scenario.yaml gives the same bits, alarms, labels and scores."""

    def repeats(first):
        again = cosim.run(first.folder / "scenario.yaml", out=tmp_path / "again", report=False)
        assert sorted(again.streams) == sorted(first.streams) != []
        for name in first.streams:
            one, other = first.block(name), again.block(name)
            for part in ("time", "values", "quality", "delivered"):
                assert getattr(one, part).tobytes() == getattr(other, part).tobytes(), name
        assert again.attack_intervals == first.attack_intervals
        assert again.alarm_intervals == first.alarm_intervals
        assert again.summary["detectors"] == first.summary["detectors"]

    return repeats


@pytest.fixture(scope="module")
def visit(chromium):
    """Open an address in Chromium. Fail on any error, dialog or request for another address."""
    trouble = []
    with chromium() as browser:

        def visit(url, width=1400):
            page = browser.new_page(viewport={"width": width, "height": 900})
            page.set_default_timeout(120_000)
            page.on("pageerror", lambda error: trouble.append(error))
            page.on("dialog", lambda dialog: trouble.append(dialog.message))
            page.on("request", lambda r: r.url.startswith((url, "blob:")) or trouble.append(r.url))
            page.goto(url)
            return page

        yield visit
    assert not trouble
