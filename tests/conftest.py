import itertools
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

import cosim  # noqa: E402

ROOT = Path(__file__).parent.parent

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def public_data():
    """Public captures and cases, which are kept beside the repository and not in it."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public test data is not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def toys():
    """Return the `use` value of a small federate in toys.py."""
    return lambda name: f"{ROOT / 'tests' / 'toys.py'}:{name}"


@pytest.fixture
def run(tmp_path):
    """Run a scenario into a fresh folder, with no report unless asked."""
    numbers = itertools.count()

    def run(scenario, **options):
        options = {"out": tmp_path / f"run{next(numbers)}", "report": False} | options
        return cosim.run(scenario, **options)

    return run


@pytest.fixture(scope="session")
def command():
    return str(Path(sys.executable).with_name("cosim"))


@pytest.fixture
def cli(command, tmp_path):
    """Run the command in a fresh folder, and check its exit code and that it shows no traceback."""

    def cli(*arguments, code=0, **options):
        options = {"cwd": tmp_path, "capture_output": True, "text": True, "timeout": 900} | options
        result = subprocess.run([command, *map(str, arguments)], **options)
        assert result.returncode == code, result.stdout + result.stderr
        assert "Traceback" not in result.stderr, result.stderr
        return result

    return cli


@pytest.fixture(scope="session")
def chromium():
    """Return a context that launches the system's Chromium."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    @contextmanager
    def launched():
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=program)
            yield browser
            browser.close()

    return launched


@pytest.fixture
def browse(chromium):
    """Open a page in Chromium with no network, and fail on any error or request."""
    trouble = []
    with chromium() as browser:

        def browse(path):
            page = browser.new_context(offline=True).new_page()
            page.on("pageerror", lambda error: trouble.append(error))
            page.on("dialog", lambda dialog: trouble.append(dialog.message))
            page.on("request", lambda r: r.url.startswith("http") and trouble.append(r.url))
            page.goto(path.as_uri(), timeout=120_000)
            return page

        yield browse
    assert not trouble
