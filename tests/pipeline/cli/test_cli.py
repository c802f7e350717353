import re
from importlib.metadata import version
from pathlib import Path

import pytest
from typer.main import get_command

from benchmarks.processes import ogam
from pipeline.__main__ import main
from pipeline.cli.app import app
from pipeline.cli.config import CONFIGURED
from tests.pipeline.stores import command

HEAVY = {
    "numba",
    "zarr",
    "dask",
    "distributed",
    "pyarrow",
    "sklearn",
    "scipy",
    "confluent_kafka",
    "matplotlib",
}


def test_help_lists_the_commands_without_a_heavy_import():
    done = ogam("--help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert done.returncode == 0
    assert all(name in done.stdout for name in ("run", "status", "predict", "produce", "demo"))
    assert "typer" in imported
    assert not imported & HEAVY


@pytest.mark.parametrize("name", [None, *get_command(app).commands])
def test_help_shows_no_value_after_a_switch(name):
    shown = command(*filter(None, [name]), "--help")
    assert "--help" in shown
    assert "<bool>" not in shown


def test_windows_gets_a_message_in_place_of_a_traceback(monkeypatch, capsys):
    monkeypatch.setattr("sys.platform", "win32")
    with pytest.raises(SystemExit, match="2"):
        main()
    assert "WSL" in capsys.readouterr().err


def test_version():
    assert ogam("--version").stdout == f"ogam {version('ogam')}\n"


def test_the_manual_names_every_command_and_configurable_flag():
    manual = "".join(page.read_text() for page in (Path(__file__).parents[3] / "docs").glob("*.md"))
    commands = get_command(app).commands
    flags = {flag.opts[0] for name in CONFIGURED for flag in commands[name].params} - {"source"}
    assert [
        each for each in (*flags, *(f"ogam {name}" for name in commands)) if f"`{each}" not in manual
    ] == []
