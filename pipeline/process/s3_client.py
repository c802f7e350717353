"""Requests to S3, for stores and for input: which failures pass, and what may be said of the others."""

import logging
import math
import random
import re
import time
from collections.abc import Callable
from datetime import timedelta
from typing import TypeVar

from obstore.exceptions import BaseError
from obstore.store import S3Store

# The client's own retries: few enough that a wrong endpoint is reported in seconds.
RETRIES = 4
RETRY_SECONDS = 30
# A server that is there, but busy or failing, is tried for this long. S3 takes a while to scale a prefix up.
PATIENCE_SECONDS = 90.0
FIRST_PAUSE, LONGEST_PAUSE = 0.2, 5.0

# 409 means that another request for the key was in flight, and says nothing of which one will win.
_PASSING_STATUSES = {408, 409, 429, 500, 502, 503, 504}
_PASSING_CODES = {"SlowDown", "RequestTimeout", "InternalError"}

log = logging.getLogger("ogam.s3")
Result = TypeVar("Result")


class Outage(OSError):
    """The service stayed busy or away."""


class S3Client:
    """obstore's client for a bucket. Its credentials and endpoint come from the environment."""

    def __init__(self, bucket: str, prefix: str = "") -> None:
        self.url = f"s3://{bucket}/{prefix}".rstrip("/")
        self._has_answered = False
        self._warned = self._gave_up = -math.inf
        try:
            self.objects = S3Store(
                bucket,
                prefix=prefix or None,
                retry_config={"max_retries": RETRIES, "retry_timeout": timedelta(seconds=RETRY_SECONDS)},
            )
        except (BaseError, ValueError) as error:
            raise Failure(error).misconfigured() from None

    def persist(self, request: Callable[[], Result]) -> Result:
        """Call `request`, and again after each failure that may pass. Any other ends in an OSError."""
        began, pause = time.monotonic(), FIRST_PAUSE
        while True:
            try:
                result = request()
            except (BaseError, FileNotFoundError, ValueError) as error:
                failure = Failure(error)
            else:
                self._has_answered = True
                return result
            if not (failure.may_pass or (failure.is_silence and self._has_answered)):
                raise failure.misconfigured()
            now = time.monotonic()
            # The requests that tidy up after a failure must not each wait as long again.
            if now - began >= PATIENCE_SECONDS or now - self._gave_up < PATIENCE_SECONDS:
                self._gave_up = now if now - began >= PATIENCE_SECONDS else self._gave_up
                raise Outage(f"{failure.cause}, and trying again did not help (the service is busy or down)")
            if now - self._warned >= PATIENCE_SECONDS:
                self._warned = now
                log.warning("%s for %s. Trying again for %.0f s.", failure.cause, self.url, PATIENCE_SECONDS)
            time.sleep(random.uniform(pause / 2, pause))
            pause = min(2 * pause, LONGEST_PAUSE)


class Failure:
    """The status and cause of a failed request, read from the text of obstore's error."""

    def __init__(self, error: Exception) -> None:
        # The body of S3's reply can quote the access key and session token, so only its code is passed on.
        text = str(error)
        code = re.search(r"<Code>(\w+)</Code>", text) or re.search(r"\(code: (\w+)\)", text)
        status = re.search(r"status code: (\d{3})", text)
        self.status = int(status[1]) if status else None
        self.may_pass = self.status in _PASSING_STATUSES or bool(code and code[1] in _PASSING_CODES)
        self.is_silence = not (code or status) and "HTTP error" in text
        answer = code[1] if code else f"HTTP {self.status}"
        self.cause = f"S3 answered {answer}" if code or status else re.split(r"[\n<]", text)[0]

    def misconfigured(self) -> OSError:
        kind = PermissionError if self.status == 403 else OSError
        return kind(f"{self.cause} (check the bucket's name and the AWS_* variables)")
