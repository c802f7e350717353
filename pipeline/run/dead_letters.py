"""Where rejected rows go: a JSON Lines file, or a topic. Each is one object: position, reason, record."""

import os
import threading
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from io import BufferedRandom
from pathlib import Path
from typing import Any, Protocol

import msgspec

from ogam_core.errors import InputError

from ..decoding.chunks import Record
from ..sources.kafka.client import Topic, is_topic

# The characters of a record that go to a topic, even if it takes more. They are enough to see the fault.
_LONGEST_IN_A_TOPIC = 150_000

Letters = Sequence[tuple[str, Record]]


class DeadLetter(Protocol):
    def write(self, letters: Letters) -> None: ...

    def flush(self) -> None:
        """Return once all that was written is durable. Safe to call from another thread."""

    def close(self) -> None: ...


def open_dead_letter(target: str, kafka_settings: Mapping[str, Any]) -> DeadLetter:
    """Open a file or a topic. It is checked now, so that a wrong one is found before the first bad row."""
    if is_topic(target):
        return _TopicLetters(Topic.parse(target, kafka_settings))
    if "://" in target:
        raise InputError("--dead-letter takes the path of a file, or kafka://HOST:PORT/TOPIC.")
    return _FileLetters(Path(target).expanduser())


def _encoded(reason: str, record: Record, longest: int | None = None) -> bytes:
    """The letter as JSON, with at most `longest` characters of its record."""
    position = record.position.encode(errors="backslashreplace").decode()  # a file's name may be any bytes
    letter: dict[str, Any] = {"position": position, "reason": reason, "record": record.text[:longest]}
    if len(letter["record"]) < len(record.text):
        letter["truncated"] = True
    return msgspec.json.encode(letter)


def _encoded_within(reason: str, record: Record, room: int) -> bytes:
    """The letter, with as much of its record as fits in `room` bytes."""
    lengths = range(min(len(record.text), _LONGEST_IN_A_TOPIC) + 1)
    if len(letter := _encoded(reason, record, lengths[-1])) <= room:
        return letter
    too_long = bisect_right(lengths, room, key=lambda length: len(_encoded(reason, record, length)))
    return _encoded(reason, record, max(too_long - 1, 0))


class _FileLetters:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: BufferedRandom | None = None
        self._lock = threading.Lock()
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(
                f"--dead-letter {path} must be a file that can be written, in an existing folder."
            )
        if path.exists():
            with self._writing(), path.open("rb") as file:
                opening = b'{"position":'
                if not path.is_file() or not opening.startswith(file.read(len(opening))):
                    raise InputError(f"--dead-letter {path} holds something else. Name a new file.")

    def write(self, letters: Letters) -> None:
        if letters:
            with self._writing():
                file = self._file or self._open()
                file.writelines(_encoded(*letter) + b"\n" for letter in letters)

    def flush(self) -> None:
        with self._writing():
            if self._file:
                self._file.flush()
                os.fsync(self._file.fileno())

    def close(self) -> None:
        # Whatever a checkpoint has passed was flushed before it, and the rest will be read again.
        with self._lock, suppress(OSError):
            if self._file:
                self._file.close()

    def _open(self) -> BufferedRandom:
        self._file = file = self._path.open("a+b")
        if file.seek(0, os.SEEK_END):
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":  # a crash tore the last line
                file.write(b"\n")
        folder = os.open(self._path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
        return file

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except OSError as error:
            raise InputError(f"Cannot write the dead letters to {self._path}: {error.strerror}.") from None


class _TopicLetters:
    def __init__(self, topic: Topic) -> None:
        from ..sources.kafka.sending import Sender

        self._sender = Sender(topic)

    def write(self, letters: Letters) -> None:
        self._sender.send(_encoded_within(*letter, self._sender.limit.room) for letter in letters)

    def flush(self) -> None:
        self._sender.flush()

    def close(self) -> None:
        """Do nothing: the letters of every checkpointed row were flushed before that checkpoint."""
