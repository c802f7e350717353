"""The schemas that messages name, through confluent-kafka's Schema Registry client."""

import ssl
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any
from urllib.parse import unquote, urlsplit

from ogam_core.errors import InputError

from .avro_records import NEEDS_EXTRA
from .framing import Schema, SchemaId, schema_ids

TIMEOUT_SECONDS = 5.0
# A registry that has never answered is waited for only this long, since its address may be wrong.
FIRST_ANSWER_SECONDS = 60.0
# An id that the registry lacks may be given out later, so that is not believed for ever.
UNKNOWN_SECONDS = 300.0
# Binary junk can name any number of ids.
MOST_UNKNOWN = 100_000

_UNKNOWN = Schema("UNKNOWN")
_LARGEST_ID = 2**31 - 1


class SchemaRegistry:
    """A Schema Registry, and the schemas that it has given so far.

    `user:password@` in the URL is sent as basic authentication, and appears in no message.
    """

    def __init__(self, url: str, ca_file: str | None = None) -> None:
        self._url, login = _split(url)
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient
        except ImportError:
            raise InputError(NEEDS_EXTRA) from None
        # The caller does the waiting, so that it can say so and be stopped.
        settings: dict[str, Any] = {"url": self._url, "timeout": TIMEOUT_SECONDS, "max.retries": 1}
        settings |= {"retries.wait.ms": 100} | ({"basic.auth.user.info": login} if login else {})
        system = ssl.get_default_verify_paths()  # the client's own list lacks a company's authorities
        if authorities := ca_file or system.cafile or system.capath:
            settings["ssl.ca.location"] = authorities
        try:
            self._client = SchemaRegistryClient(settings)
        except OSError as error:
            raise InputError(f"Cannot use the certificate file {authorities}: {error}") from None
        # By topic too, because each schema context of a registry gives out the same ids.
        self._known: dict[tuple[str, SchemaId], Schema] = {}
        self._unknown: dict[tuple[str, SchemaId], float] = {}  # when each was asked for
        self._has_answered = False
        self._first_asked: float | None = None
        self._arguments = (url, ca_file)

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared, self._arguments

    def schemas_for(self, values: Sequence[bytes], topic: str = "") -> dict[SchemaId, Schema]:
        """The schemas that these messages name. Raises ConnectionError if it is worth asking again."""
        return {
            name: self._known.get((topic, name)) or self._fetch(topic, name) for name in schema_ids(values)
        }

    def _fetch(self, topic: str, name: SchemaId) -> Schema:
        """Ask for a schema and its references, check it, and remember the answer."""
        if time.monotonic() - self._unknown.get((topic, name), -UNKNOWN_SECONDS) < UNKNOWN_SECONDS:
            return _UNKNOWN
        if (found := self._look_up(topic, name)) is None:
            if len(self._unknown) >= MOST_UNKNOWN:
                self._unknown.clear()
            self._unknown[topic, name] = time.monotonic()
            return _UNKNOWN
        kind = found.schema_type or "AVRO"
        schema = Schema(
            kind, found.schema_str, tuple(self._references(found, set()) if kind == "AVRO" else ())
        )
        if kind == "AVRO":
            try:
                _ = schema.avro
            except InputError:
                raise
            except Exception as error:  # fastavro's errors share no base
                raise InputError(f"Schema {name} at {self._url} is not valid Avro: {error}") from None
        self._known[topic, name] = schema
        return schema

    def _look_up(self, topic: str, name: SchemaId) -> Any:
        """The client's schema of that id or GUID, or None.

        An id is asked for under the topic's subject, from which the registry tells the schema context. If it
        is not there, as when subjects are named after records, it is asked for without a subject.
        """
        what = f"schema {name}"
        if not isinstance(name, int):
            # A registry from before GUIDs does not know the route, and has no such schema either.
            return self._ask(what, lambda: self._client.get_schema_by_guid(str(name)), any_404=True)
        if name > _LARGEST_ID:
            return None
        in_subject = topic and self._ask(what, partial(self._client.get_schema, name, f"{topic}-value"))
        return in_subject or self._ask(what, partial(self._client.get_schema, name))

    def _references(self, schema: Any, seen: set[str]) -> list[str]:
        """The texts of the schemas that this one refers to, each after those that it refers to itself."""
        texts = []
        for each in schema.references or ():
            if (what := f"version {each.version} of {each.subject!r}") not in seen:
                seen.add(what)
                if (found := self._ask(what, partial(self._version, each.subject, each.version))) is None:
                    raise InputError(f"A schema refers to {what}, which {self._url} does not have.")
                texts += [*self._references(found, seen), found.schema_str]
        return texts

    def _version(self, subject: str, version: int) -> Any:
        return self._client.get_version(subject, version, deleted=True).schema

    def _ask(self, what: str, request: Callable[[], Any], any_404: bool = False) -> Any:
        """Make a request for a schema. Returns None if the registry does not have it.

        Raises ConnectionError for a failure that may pass, and InputError for any other.
        """
        from confluent_kafka.schema_registry import SchemaRegistryError

        self._first_asked = self._first_asked or time.monotonic()
        try:
            schema = request()
            if isinstance(schema.schema_str, str):
                self._has_answered = True
                return schema
            problem, may_pass = "its answer is not a schema", False
        except SchemaRegistryError as error:
            status, self._has_answered = error.http_status_code, True
            # A registry's own 404 has a code such as 40403; any other comes from a wrong URL.
            if status == 404 and (any_404 or error.error_code not in (404, -1, None)):
                return None
            if status in (401, 403):
                raise InputError(
                    f"The Schema Registry at {self._url} refused the login (HTTP {status}). "
                    "Check the user:password@ in its URL, and that this user may read the subject."
                ) from None
            problem, may_pass = f"HTTP {status}", status >= 500 or status in (408, 429)
        except (ValueError, TypeError, KeyError, AttributeError):
            problem, may_pass = "its answer is not a schema", False
        except Exception as error:  # those of whichever HTTP library the client has found
            problem = str(error) or type(error).__name__
            is_new = time.monotonic() - self._first_asked < FIRST_ANSWER_SECONDS
            may_pass = (self._has_answered or is_new) and "CERTIFICATE_VERIFY_FAILED" not in problem
        if may_pass:
            raise ConnectionError(f"cannot read {what} from {self._url}: {problem}")
        raise InputError(
            f"Cannot read {what} from the Schema Registry at {self._url}: {problem}. "
            "Check --schema-registry and --schema-registry-ca, and run again."
        )


def _split(url: str) -> tuple[str, str]:
    """The URL without its login, and the login."""
    try:
        parts = urlsplit(url)
        # An @ after the host means that a / ? or # in the password has cut the URL in the wrong place.
        cut_wrongly = "@" in parts.path + parts.query + parts.fragment
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or cut_wrongly:
        raise InputError(
            "--schema-registry takes a URL like https://user:password@host:8081, "
            "with any / ? # or @ in the password percent-encoded."
        )
    login, _, host = parts.netloc.rpartition("@")
    user, _, password = login.partition(":")
    return f"{parts.scheme}://{host}{parts.path.rstrip('/')}", login and unquote(f"{user}:{password}")


@cache
def _shared(url: str, ca_file: str | None) -> SchemaRegistry:
    """The one registry that all the tasks of a worker share, so that it fetches each schema once."""
    return SchemaRegistry(url, ca_file)
