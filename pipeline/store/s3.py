"""A store in an S3 bucket. The root is swapped by a conditional put on its e-tag."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http import HTTPStatus

from obstore.exceptions import AlreadyExistsError, BaseError, PreconditionError

from ..process.s3_client import Failure, S3Client
from .backend import PARALLEL_REQUESTS, ROOT_KEY, Versioned
from .errors import StoreError


class Bucket:
    def __init__(self, bucket: str, prefix: str) -> None:
        client = S3Client(bucket, prefix)
        self.url, self._objects, self._persist = client.url, client.objects, client.persist
        self._is_tested = False

    def read_root(self) -> Versioned | None:
        return self._persist(self._root)

    def swap_root(self, content: bytes, expected: str | None) -> bool:
        # If a swap that had worked is repeated it fails, and its caller reads back.
        is_swapped = self._persist(lambda: self._put_root(content, expected))
        if is_swapped and not self._is_tested:
            self._require_conditions(content)
        return is_swapped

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
        """Do nothing, since only a write can tell."""

    def _put_root(self, content: bytes, expected: str | None) -> bool:
        try:
            mode = "create" if expected is None else {"e_tag": expected}
            self._objects.put(ROOT_KEY, content, mode=mode)  # type: ignore[arg-type]
        except (AlreadyExistsError, PreconditionError) as error:
            # The client reports a conflict and a lost race alike. Only another root shows the second.
            if Failure(error).status == HTTPStatus.CONFLICT:
                found = self._root()
                if (found.version if found else None) == expected:
                    raise
            return False
        except BaseError as error:
            if (failure := Failure(error)).status == HTTPStatus.NOT_IMPLEMENTED:
                raise self._unsafe(f"lacks them ({failure.cause})") from None
            raise
        return True

    def _require_conditions(self, content: bytes) -> None:
        """Write the root again under two conditions that are false, and raise if either is let through."""
        for version in (None, '"not-the-e-tag"'):
            if self._persist(partial(self._put_root, content, version)):
                raise self._unsafe("ignores them")
        self._is_tested = True

    def _unsafe(self, fault: str) -> StoreError:
        return StoreError(
            f"The store at {self.url} needs conditional writes (If-Match and If-None-Match on a put) to keep "
            f"two writers apart, and this S3 server {fault}. Use a server that has them, such as Amazon S3 "
            "or a recent MinIO, or a local folder."
        )

    def _root(self) -> Versioned | None:
        try:
            reply = self._objects.get(ROOT_KEY)
        except FileNotFoundError:
            return None
        version = reply.meta["e_tag"]
        if version is None:
            raise OSError("the server gives no e-tags, so it cannot keep two writers apart")
        return Versioned(bytes(reply.bytes()), version)
