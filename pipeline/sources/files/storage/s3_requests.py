"""The requests that reading files in S3 needs, with their failures worded for the user."""

import os
import re
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, TypeVar

from obstore.exceptions import InvalidPathError

from ogam_core.errors import InputError

from ....process.s3_client import Outage, S3Client
from ...base import SourceError
from .file_systems import S3

PARALLEL_REQUESTS = 8
# S3 allows such keys, but obstore can neither get one nor list a page that holds one.
UNREACHABLE_KEY = re.compile(r"(?:^|/)\.{0,2}/|(?:^|/)\.{1,2}$|[\0-\x1f\x7f]")
UNREACHABLE_ADVICE = (
    "A key with //, a folder named . or .., or a control character cannot be read. Copy it to another key."
)

Result = TypeVar("Result")


class Denied(InputError):
    """S3 has refused the credentials, or what they ask."""


def bucket_of(url: str) -> str:
    return url.removeprefix(S3).partition("/")[0]


def key_of(url: str) -> str:
    return url.removeprefix(S3).partition("/")[2].strip("/")


def ask(url: str, request: Callable[[Any], Result]) -> Result:
    """Call `request` with obstore's client for the URL's bucket, repeating it while its failure may pass."""
    settings = frozenset(each for each in os.environ.items() if each[0].startswith("AWS_"))
    try:
        client = _client(bucket_of(url), settings)
        return client.persist(lambda: request(client.objects))
    except Outage as error:
        raise SourceError(f"Cannot read {url}: {error}. Run the same command again later.") from None
    except PermissionError as error:
        raise Denied(f"Cannot read {url}: {error}. It takes s3:GetObject and s3:ListBucket.") from None
    except OSError as error:
        raise InputError(f"Cannot read {url}: {error}.") from None


def version_at(url: str) -> str:
    """An object's size and e-tag, or "" if there is no such object."""

    def request(objects: Any) -> str:
        try:
            return _version(objects.head(key_of(url)))
        except FileNotFoundError:
            return ""

    return ask(url, request)


def has_keys(url: str) -> bool:
    """Whether any key lies under this folder."""

    def request(objects: Any) -> bool:
        try:
            return next(iter(objects.list(key_of(url), chunk_size=1)), None) is not None
        except InvalidPathError:
            return True

    return ask(url, request)


def list_keys(url: str, is_deep: bool) -> dict[str, str]:
    """The version of each key under a folder, by the key's path from that folder.

    Unless `is_deep`, each inner folder is given as `name/` in place of its keys. An unreachable key is given
    without a version.
    """
    prefix = key_of(url)

    def request(objects: Any) -> dict[str, str] | None:
        try:
            if is_deep:
                return {
                    each["path"]: _version(each) for page in objects.list(prefix or None) for each in page
                }
            found = objects.list_with_delimiter(prefix or None)
        except InvalidPathError:
            return None
        folders = {f"{each}/": "" for each in found["common_prefixes"]}
        return folders | {each["path"]: _version(each) for each in found["objects"]}

    if (versions := ask(url, request)) is None:
        return _list_with_arrow(url, is_deep)
    return {key[len(prefix) + bool(prefix) :]: version for key, version in versions.items()}


def _list_with_arrow(url: str, is_deep: bool) -> dict[str, str]:
    """`list_keys` for a folder that holds an unreachable key.

    Arrow's client lists any key. It gives no e-tags, so those take a request each.
    """
    from pyarrow import fs

    def setting(*names: str) -> str | None:
        return next(filter(None, (os.environ.get(f"AWS_{name}") for name in names)), None)

    folder = url.removeprefix(S3)
    try:
        client = fs.S3FileSystem(
            region=setting("REGION", "DEFAULT_REGION") or "us-east-1",
            endpoint_override=setting("ENDPOINT_URL_S3", "ENDPOINT_URL", "ENDPOINT"),
            anonymous=str(setting("SKIP_SIGNATURE")).lower() in ("1", "true", "on", "yes", "y"),
        )
        found = client.get_file_info(fs.FileSelector(folder, recursive=True))
    except (OSError, ValueError):  # the error's text may quote the credentials
        raise InputError(f"Cannot list {url}, because of one of its keys. {UNREACHABLE_ADVICE}") from None
    keys = [each.path[len(folder) + 1 :] for each in found if each.is_file]
    unreachable = set(filter(UNREACHABLE_KEY.search, keys))
    if not is_deep:
        keys = ["".join(key.partition("/")[:2]) for key in keys if key not in unreachable]
    files = [key for key in keys if not (key in unreachable or key.endswith("/"))]
    with ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
        versions = dict(zip(files, pool.map(version_at, [f"{url}/{key}" for key in files]), strict=True))
    return dict.fromkeys([*keys, *unreachable], "") | versions


def _version(listed: Mapping[str, Any]) -> str:
    tag = (listed["e_tag"] or "").strip('"') or f"@{listed['last_modified'].timestamp():.0f}"
    return f"{listed['size']:x}-{tag}"


@lru_cache(maxsize=8)
def _client(bucket: str, settings: frozenset[tuple[str, str]]) -> S3Client:
    """One client for each bucket and each value of the AWS variables, so that connections are kept."""
    return S3Client(bucket)
