"""Where a text can be cut, told from the bytes that follow alone, so that the two sides agree on it.

A line start is safe if no quoted field can be open there. Either the next lone quote could not close a field,
or the last one could not have opened one. Then the records on each side are those of the whole text.
"""

import re
from collections.abc import Callable

from . import limits
from .csv_dialect import DOUBLED, ESCAPED

_FIRST_READ = 1 << 16


def safe_cut(read: Callable[[int], bytes], delimiter: str | None) -> int:
    """The number of bytes from the reader's place to the first safe line start, or to the end.

    `delimiter` is None where no record spans lines.
    """
    text = _Lookahead(read)
    text.pass_line(0)
    if delimiter is None:
        return text.start
    mark = re.escape(delimiter).encode()
    insides = [re.compile(each) for each in (DOUBLED, ESCAPED)]
    closes = re.compile(rb'" *[%b\r\n]' % mark)
    # The line's last run of quotes is odd, and follows a field's text.
    leaves_closed = re.compile(rb'[^%b "\\\r\n]"(?:"")*+[^"]*\Z' % mark)
    while ends := [end for inside in insides if (end := text.closing(inside, closes)) is not None]:
        if leaves_closed.search(text.pass_line(min(ends))):
            break
    return text.start


class _Lookahead:
    """The text from a line's start on, read as far as it is needed."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read, self._text, self._at = read, b"", 0
        self.start = 0  # of that line

    def pass_line(self, ahead: int) -> bytes:
        """Go to the line after the byte that is so far ahead. Returns the text that was passed."""
        while not (end := self._text.find(b"\n", self._at + ahead) + 1) and self._more():
            pass
        passed = self._text[self._at : end or len(self._text)]
        self._at, self.start = self._at + len(passed), self.start + len(passed)
        return passed

    def closing(self, inside: re.Pattern[bytes], closes: re.Pattern[bytes]) -> int | None:
        """How far ahead the quote is that would close a field, if one were open and ended in time."""
        while True:
            text, at = self._text, self._at
            end = len(text)
            if text.find(b'"', at) >= 0:
                match = inside.match(text, at)
                end = match.end() if match else at
            if self._is_too_far(end):
                return None
            if closes.match(text, end):
                return end - at
            if text[end + 1 : end + 2].strip(b" ") or text[end + 1 :].strip(b" ") or not self._more():
                # The last line need not end in a newline.
                return end - at if text[end:].rstrip(b" \x1a") == b'"' else None

    def _is_too_far(self, end: int) -> bool:
        """Whether a field that ended here would exceed the limit on a record, carriage returns apart."""
        text, at, limit = self._text, self._at, limits.RECORD_BYTES
        return end - at > limit and (b"\r" not in text or end - at - text.count(b"\r\n", at, end) > limit)

    def _more(self) -> bool:
        """Read more of the text. Returns False at its end."""
        held = len(self._text) - self._at
        if held > limits.RECORD_BYTES:
            wanted = limits.MIB
        else:
            wanted = max(min(8 * held, limits.RECORD_BYTES - held), 0) + _FIRST_READ
        more = self._read(wanted)
        self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)
