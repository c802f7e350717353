"""Ctrl-C and SIGTERM: finish the blocks in flight if that is quick, then checkpoint."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# How long the blocks in flight may take. Well inside the 10 s after which Docker kills a container.
GRACE_SECONDS = 4.0
# The one thread that a run may have to leave behind.
READER_THREAD = "ogam-intake"
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(BaseException):
    """Raised in the main thread, wherever it is. That is safe: the state to checkpoint is immutable."""


class Stop:
    def __init__(self) -> None:
        self.requested = False
        self._failure: Exception | None = None
        self._patient = False
        self._deaf = False

    def fail(self, error: Exception) -> None:
        """From any thread: end the run with this error, at its next `check`."""
        self._failure = self._failure or error

    def check(self) -> None:
        """Raise the error given to `fail`, if any. Whatever waits without limit calls this now and then."""
        if self._failure:
            raise self._failure

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        """Handle Ctrl-C and SIGTERM in the body. Outside `gracefully`, they raise Interrupted at once."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = {number: signal.signal(number, self._signalled) for number in _SIGNALS}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    @contextmanager
    def gracefully(self) -> Iterator[None]:
        """Let the body go on after a signal, until a second one or GRACE_SECONDS. Later ones are ignored."""
        self._patient = True
        try:
            yield
        except Interrupted:
            pass
        finally:
            self._deaf = True
            if self.requested:
                signal.setitimer(signal.ITIMER_REAL, 0)

    def _signalled(self, number: int, frame: object) -> None:
        if self._deaf:
            return
        first, self.requested = not self.requested, True
        if not (first and self._patient):
            raise Interrupted
        signal.signal(signal.SIGALRM, self._signalled)
        # It repeats, because an exception raised inside a finalizer is swallowed.
        signal.setitimer(signal.ITIMER_REAL, GRACE_SECONDS, 1.0)
