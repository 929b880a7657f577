import os
import shutil
import subprocess
import sys
import sysconfig

import pytest
from rich.console import Console

from cosim.charts import Table
from cosim.cli import terminal
from cosim.scenario import registry

HEAVY = {"andes", "pandapower", "numba", "sklearn", "jax"}


@pytest.mark.parametrize("argument", ["--help", "list"])
@pytest.mark.slow
def test_help_and_list_import_nothing_heavy(cli, argument):
    result = cli(argument, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {
        line.rpartition("|")[2].strip().partition(".")[0] for line in result.stderr.splitlines()
    }
    assert "typer" in imported and not imported & HEAVY
    assert "Cannot be loaded" not in result.stdout


@pytest.mark.slow
def test_bad_input_exits_2_with_a_suggestion(cli):
    assert 'Did you mean "demo"?' in cli("run", "dmeo", code=2).stderr
    assert 'Did you mean "attacker"?' in cli("show", "atacker", code=2).stderr
    assert "not a result folder" in cli("report", ".", code=2).stderr


def test_a_table_that_is_too_wide_wraps_between_words(monkeypatch):
    monkeypatch.setattr(terminal, "console", Console(width=80))
    columns = ["spoofer.attacks[0].goal", "Detector", "AUC", "Right target", "False alarms per run"]
    row = ["100 us", "cross-check", "0.830 [0.600, 0.936]", "57% [49%, 64%]", "12% [4%, 28%]"]
    with terminal.console.capture() as printed:
        terminal.show_table(Table("", columns, [row]))
    assert set(" ".join(columns + row).split()) <= set(printed.get().split())


def test_a_table_whose_words_cannot_fit_is_shown_in_parts(monkeypatch):
    monkeypatch.setattr(terminal, "console", Console(width=40))
    columns = ["Run", *(f"Frequency{n}" for n in range(9))]
    row = ["undefended", *(f"{n}.23456" for n in range(9))]
    with terminal.console.capture() as printed:
        terminal.show_table(Table("", columns, [row]))
    words = printed.get().split()
    assert set(columns + row) <= set(words) and words.count("undefended") == words.count("Run") > 1


def test_new_never_replaces_a_file(cli, tmp_path):
    (tmp_path / "mine.py").write_text("mine")
    cli("new", "mine.py", code=2)
    assert (tmp_path / "mine.py").read_text() == "mine"


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_an_installed_copy_runs_beside_the_users_own_packages(root, tmp_path, source):
    def call(*command, **options):
        return subprocess.run(
            command, check=True, text=True, stdout=subprocess.PIPE, **options
        ).stdout

    copy, environment, work = tmp_path / "copy", tmp_path / "environment", tmp_path / "work"

    def unwanted(folder, names):
        at_top = ("results", "build", "tests", "docs") if folder == str(root) else ()
        return shutil.ignore_patterns(".*", "__pycache__", *at_top)(folder, names)

    shutil.copytree(root, copy, ignore=unwanted)
    shutil.copy(root / ".gitignore", copy)  # it decides what goes into the wheel
    pip = [sys.executable, "-m", "pip", "--quiet"]
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        call(*pip, "wheel", *offline, copy, "--wheel-dir", tmp_path)
        package = next(tmp_path.glob("*.whl"))
    else:
        git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "Copy"]):
            call(*git, *words)
        package = f"git+{copy.as_uri()}"
    # The dependencies are borrowed by path, which leaves this checkout's editable install out.
    call(sys.executable, "-m", "venv", "--without-pip", environment)
    (site,) = environment.glob("lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = environment / "bin" / "python"
    call(
        python,
        "-m",
        "pip",
        "--quiet",
        "install",
        "--ignore-installed",
        *offline,
        package,
        cwd=tmp_path,
    )
    shutil.rmtree(copy)
    for name in ("federates", "grids", "scenarios"):
        (work / name).mkdir(parents=True)
        (work / name / "__init__.py").write_text("raise SystemExit('the wrong package')")
    assert str(site) in call(python, "-c", "import cosim; print(cosim.__file__)", cwd=work)
    start = [environment / "bin" / "cosim"] if source == "wheel" else [python, "-m", "cosim"]
    assert "Report:" in call(*start, "run", "--set", "duration=2", cwd=work)


def test_everything_that_is_bundled_is_listed_once_under_a_purpose(cli):
    folders = {"Scenario": registry.SCENARIOS, "Study": registry.STUDIES}
    known = {kind: list(registry.bundled(folder)) for kind, folder in folders.items()}
    for kind, names in known.items():
        listed = [name for group in registry.by_purpose(kind, names).values() for name in group]
        assert sorted(listed) == sorted(names)
    assert "field *" in cli("list").stdout
