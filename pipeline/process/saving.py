"""Saving a result, such as a report, over a file that others may be reading."""

import os
import secrets
from pathlib import Path

from ogam_core.errors import InputError


def write_whole(path: Path, text: str) -> None:
    """Write a file in one step: a reader sees the old text or the new, and a failure leaves the old."""
    try:
        if path.exists() and not path.is_file():
            path.write_text(text, encoding="utf-8")  # a pipe or a device must not be renamed over
            return
        target = path.resolve()
        draft = target.with_name(f".ogam-{secrets.token_hex(4)}.part")
        try:
            draft.write_text(text, encoding="utf-8")
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Name another file with --output.") from None
