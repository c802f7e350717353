"""A store in an S3 bucket. The root is swapped by a conditional put on its e-tag."""

import re
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta

from obstore.exceptions import AlreadyExistsError, BaseError, PreconditionError
from obstore.store import S3Store

from pipeline.store.backend import PARALLEL_REQUESTS, ROOT_KEY, Versioned

# Enough retries to ride out throttling, and few enough that a wrong endpoint is reported in seconds.
RETRIES = 6
RETRY_SECONDS = 30


class Bucket:
    def __init__(self, bucket: str, prefix: str) -> None:
        self.url = f"s3://{bucket}/{prefix}".rstrip("/")
        with _as_os_error():
            self._objects = S3Store(
                bucket,
                prefix=prefix or None,
                retry_config={"max_retries": RETRIES, "retry_timeout": timedelta(seconds=RETRY_SECONDS)},
            )

    def read_root(self) -> Versioned | None:
        with _as_os_error():
            try:
                reply = self._objects.get(ROOT_KEY)
            except FileNotFoundError:
                return None
            version = reply.meta["e_tag"]
            if version is None:
                raise OSError("the server gives no e-tags, so it cannot keep two writers apart")
            return Versioned(bytes(reply.bytes()), version)

    def swap_root(self, content: bytes, expected: str | None) -> bool:
        with _as_os_error():
            try:
                mode = "create" if expected is None else {"e_tag": expected}
                self._objects.put(ROOT_KEY, content, mode=mode)  # type: ignore[arg-type]
            except (AlreadyExistsError, PreconditionError):
                return False
        return True

    def get(self, key: str) -> bytes | None:
        with _as_os_error():
            try:
                return bytes(self._objects.get(key).bytes())
            except FileNotFoundError:
                return None

    def put(self, objects: Mapping[str, memoryview]) -> None:
        def upload(key: str) -> None:
            # A multipart upload that is cut short leaves parts that no listing shows.
            self._objects.put(key, bytes(objects[key]), use_multipart=False)

        with _as_os_error(), ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
            list(pool.map(upload, objects))

    def children(self, prefix: str) -> list[str]:
        with _as_os_error():
            listing = self._objects.list_with_delimiter(prefix or None)
        paths = [*listing["common_prefixes"], *(each["path"] for each in listing["objects"])]
        # A console's "create folder" leaves an object with an empty name.
        return sorted({path.rpartition("/")[2] for path in paths} - {""})

    def delete(self, prefix: str) -> None:
        with _as_os_error():
            keys = [each["path"] for each in self._objects.list(prefix).collect()]
            if keys:
                self._objects.delete(keys)

    def check_writable(self) -> None:
        """Only a write can tell."""


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except (BaseError, FileNotFoundError, ValueError) as error:
        # The body of S3's reply can quote the access key and session token, so only its code is passed on.
        text = str(error)
        code = re.search(r"<Code>(\w+)</Code>", text)
        cause = f"S3 answered {code[1]}" if code else re.split(r"[\n<]", text)[0]
        raise OSError(f"{cause} (check the bucket's name and the AWS_* variables)") from None
