"""The command's log on stderr. A record is one line, whatever text from files or messages it quotes."""

import logging
import os
import sys
import time
from contextlib import suppress

# Marks the further lines of a traceback or an error, so that none can pass for a record of its own.
CONTINUED = "  | "


def start_logging(with_process: bool = False) -> None:
    """Send ogam's log, and the warnings of libraries, to stderr. `with_process` adds the process's id."""
    handler = _Stderr()
    handler.setFormatter(LineFormatter(f"process {os.getpid()}: " if with_process else ""))
    log = logging.getLogger("ogam")
    log.setLevel(logging.INFO)
    log.handlers, log.propagate = [handler], False
    logging.lastResort = for_libraries = _Stderr(logging.WARNING)
    for_libraries.setFormatter(handler.formatter)


def printable(text: str) -> str:
    """Return the text with escapes in place of line breaks and other characters that a terminal acts on."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def with_notes(error: BaseException) -> str:
    """Return an error's message as one line, followed by its notes as marked lines."""
    return printable(str(error)) + "".join(map(_continued, getattr(error, "__notes__", ())))


class LineFormatter(logging.Formatter):
    def __init__(self, prefix: str = "") -> None:
        super().__init__()
        self._prefix = prefix

    def format(self, record: logging.LogRecord) -> str:
        moment = "" if sys.stderr.isatty() else time.strftime("%Y-%m-%d %H:%M:%S ")
        level = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
        traceback = _continued(self.formatException(record.exc_info)) if record.exc_info else ""
        return f"{moment}{self._prefix}{level}{printable(record.getMessage())}{traceback}"


class _Stderr(logging.Handler):
    """Looks sys.stderr up for each line, because the live display replaces it while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # a log that nobody reads any more must not stop a run
            sys.stderr.write(f"{self.format(record)}\n")
            sys.stderr.flush()


def _continued(text: str) -> str:
    return "".join(f"\n{CONTINUED}{printable(line)}" for line in text.rstrip("\n").split("\n"))
