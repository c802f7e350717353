"""Match the columns that a formula names to those that a file has."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from ogam_core.errors import InputError, unknown


def folded(name: str) -> str:
    """A name without what varies between exports: case, padding, and spaces against underscores."""
    return re.sub(r"[\s_\ufeff\u200b-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def locate(
    wanted: Iterable[str], header: Sequence[str], file: str, former: Mapping[str, Sequence[str]] | None = None
) -> dict[str, int]:
    """Each wanted column's index in the header. An exact match comes before a loose one, or a former name."""
    wanted = list(wanted)
    found = {}
    for name in wanted:
        names = [name, *(former or {}).get(name, ())]
        matches = next(filter(None, (_matches(each, header, wanted) for each in names)), [])
        if not matches:
            shown = [each if each.isprintable() else ascii(each) for each in (h[:60].strip() for h in header)]
            raise InputError(f"{file}: {unknown('column', name, filter(None, shown))}")
        if len(matches) > 1:
            twins = " and ".join(f"{header[index]!r} (column {index + 1})" for index in matches[:3])
            raise InputError(f"{file} has more than one column {name!r}: {twins}. Rename one of them.")
        found[name] = matches[0]
    return found


def _matches(name: str, header: Sequence[str], wanted: Sequence[str]) -> list[int]:
    return [index for index, each in enumerate(header) if each.strip() == name.strip()] or [
        index
        for index, each in enumerate(header)
        if folded(each) == folded(name) and each.strip() not in wanted
    ]
