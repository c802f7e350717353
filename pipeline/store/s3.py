"""A store in an S3 bucket. The root is swapped by a conditional put on its e-tag."""

import logging
import math
import random
import re
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from typing import TypeVar

from obstore.exceptions import AlreadyExistsError, BaseError, PreconditionError
from obstore.store import S3Store

from pipeline.store.backend import PARALLEL_REQUESTS, ROOT_KEY, Versioned

# The client's own retries: few enough that a wrong endpoint is reported in seconds.
RETRIES = 4
RETRY_SECONDS = 30
# A server that is there, but busy or failing, is tried for this long. S3 takes a while to scale a prefix up.
PATIENCE_SECONDS = 90.0
FIRST_PAUSE, LONGEST_PAUSE = 0.2, 5.0

# 409 means that another request for the key was in flight, and says nothing of which one will win.
_PASSING_STATUSES = {408, 409, 429, 500, 502, 503, 504}
_PASSING_CODES = {"SlowDown", "RequestTimeout", "InternalError"}

log = logging.getLogger("ogam.store")
Result = TypeVar("Result")


class Bucket:
    def __init__(self, bucket: str, prefix: str) -> None:
        self.url = f"s3://{bucket}/{prefix}".rstrip("/")
        self._has_answered = False
        self._warned = self._gave_up = -math.inf
        try:
            self._objects = S3Store(
                bucket,
                prefix=prefix or None,
                retry_config={"max_retries": RETRIES, "retry_timeout": timedelta(seconds=RETRY_SECONDS)},
            )
        except (BaseError, ValueError) as error:
            raise _Failure(error).misconfigured() from None

    def read_root(self) -> Versioned | None:
        return self._persist(self._root)

    def swap_root(self, content: bytes, expected: str | None) -> bool:
        def swap() -> bool:
            try:
                mode = "create" if expected is None else {"e_tag": expected}
                self._objects.put(ROOT_KEY, content, mode=mode)  # type: ignore[arg-type]
            except (AlreadyExistsError, PreconditionError) as error:
                # The client reports a conflict and a lost race alike. Only another root shows the second.
                if _Failure(error).status == 409:
                    found = self._root()
                    if (found.version if found else None) == expected:
                        raise
                return False
            return True

        return self._persist(swap)

    def get(self, key: str) -> bytes | None:
        def download() -> bytes | None:
            try:
                return bytes(self._objects.get(key).bytes())
            except FileNotFoundError:
                return None

        return self._persist(download)

    def put(self, objects: Mapping[str, memoryview]) -> None:
        def upload(key: str) -> None:
            # A multipart upload that is cut short leaves parts that no listing shows.
            self._persist(lambda: self._objects.put(key, bytes(objects[key]), use_multipart=False))

        with ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
            list(pool.map(upload, objects))

    def children(self, prefix: str) -> list[str]:
        listing = self._persist(lambda: self._objects.list_with_delimiter(prefix or None))
        paths = [*listing["common_prefixes"], *(each["path"] for each in listing["objects"])]
        # A console's "create folder" leaves an object with an empty name.
        return sorted({path.rpartition("/")[2] for path in paths} - {""})

    def delete(self, prefix: str) -> None:
        listed = self._persist(lambda: self._objects.list(prefix).collect())
        if keys := [each["path"] for each in listed]:
            self._persist(lambda: self._objects.delete(keys))

    def check_writable(self) -> None:
        """Only a write can tell."""

    def _root(self) -> Versioned | None:
        try:
            reply = self._objects.get(ROOT_KEY)
        except FileNotFoundError:
            return None
        version = reply.meta["e_tag"]
        if version is None:
            raise OSError("the server gives no e-tags, so it cannot keep two writers apart")
        return Versioned(bytes(reply.bytes()), version)

    def _persist(self, request: Callable[[], Result]) -> Result:
        """Any request can be repeated. A swap that had worked then fails, and its caller reads back."""
        began, pause = time.monotonic(), FIRST_PAUSE
        while True:
            try:
                result = request()
            except (BaseError, FileNotFoundError, ValueError) as error:
                failure = _Failure(error)
            else:
                self._has_answered = True
                return result
            if not (failure.may_pass or (failure.is_silence and self._has_answered)):
                raise failure.misconfigured()
            now = time.monotonic()
            # The requests that tidy up after a failure must not each wait as long again.
            if now - began >= PATIENCE_SECONDS or now - self._gave_up < PATIENCE_SECONDS:
                self._gave_up = now if now - began >= PATIENCE_SECONDS else self._gave_up
                raise OSError(f"{failure.cause}, and trying again did not help (the service is busy or down)")
            if now - self._warned >= PATIENCE_SECONDS:
                self._warned = now
                log.warning("%s for %s. Trying again for %.0f s.", failure.cause, self.url, PATIENCE_SECONDS)
            time.sleep(random.uniform(pause / 2, pause))
            pause = min(2 * pause, LONGEST_PAUSE)


class _Failure:
    """What can be told from the text of obstore's error, which has no fields."""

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
        return OSError(f"{self.cause} (check the bucket's name and the AWS_* variables)")
