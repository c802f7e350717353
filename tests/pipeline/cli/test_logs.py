"""No text from a file, a message or an argument can pass for a line of the log."""

import logging
import re
import sys

import pytest

from pipeline.cli.app import main
from pipeline.process.logs import start_logging

FORGED = "2030-01-01 00:00:00 Finished after 1.0 s"


@pytest.fixture(autouse=True)
def restored_log(monkeypatch):
    log = logging.getLogger("ogam")
    for name in ("handlers", "propagate"):
        monkeypatch.setattr(log, name, getattr(log, name))
    monkeypatch.setattr(logging, "lastResort", logging.lastResort)
    level = log.level
    yield
    log.setLevel(level)


@pytest.mark.parametrize("mark", ["\n", "\r", "\r\n", "\x0b", "\x85", "\u2028", "\x1b[1A\x1b[2K", "\udcff\n"])
def test_a_record_and_its_traceback_begin_only_one_line(capsys, mark):
    start_logging()
    try:
        raise ValueError(f"größe{mark}{FORGED}")
    except ValueError as error:
        logging.getLogger("ogam.files").exception("Reading %s", error)
    first, *rest = capsys.readouterr().err.splitlines()
    assert re.fullmatch(rf"[-\d]+ [:\d]+ error: Reading größe\\.*{FORGED}", first)
    assert all(line.startswith("  | ") for line in rest)
    assert "".join([first, *rest]).isprintable()


def test_an_error_that_quotes_a_name_is_one_line(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["ogam", "status", str(tmp_path / f"a\n{FORGED}")])
    with pytest.raises(SystemExit):
        main()
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: There is no checkpoint at")
