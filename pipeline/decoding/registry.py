"""Fetch schemas by id from a Schema Registry."""

import base64
import json
import ssl
import time
from collections.abc import Sequence
from functools import cache
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote, unquote, urlsplit
from urllib.request import Request, urlopen

from ogam_core.errors import InputError
from pipeline.decoding import limits
from pipeline.decoding.framing import Schema, schema_ids

_TIMEOUT_SECONDS = 5.0
# Seconds before each attempt: enough to ride out a dropped connection, and still to fail promptly.
_PAUSES = (0.0, 0.3, 1.0)


class SchemaRegistry:
    """`user:password@` in the URL is sent as basic authentication, and appears in no message."""

    def __init__(self, url: str, ca_file: str | None = None) -> None:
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
        self._url = f"{parts.scheme}://{host}{parts.path.rstrip('/')}"
        self._login = base64.b64encode(unquote(login).encode()).decode()
        try:
            self._tls = ssl.create_default_context(cafile=ca_file) if parts.scheme == "https" else None
        except OSError as error:
            raise InputError(f"Cannot use the certificate file {ca_file}: {error}") from None
        self._known: dict[int, Schema] = {}
        self._arguments = (url, ca_file)

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared, self._arguments

    def schemas_for(self, values: Sequence[bytes]) -> dict[int, Schema]:
        """The schemas that these messages name."""
        return {number: self._known.get(number) or self._fetch(number) for number in schema_ids(values)}

    def _fetch(self, number: int) -> Schema:
        reply = self._get(f"/schemas/ids/{number}")
        if reply is None:
            return Schema("UNKNOWN")  # not remembered: a replica may only be late
        kind = reply.get("schemaType", "AVRO")
        references = self._references(reply, set()) if kind == "AVRO" else []
        schema = Schema(kind, reply["schema"], tuple(references))
        if kind == "AVRO":
            try:
                _ = schema.avro
            except InputError:
                raise
            except Exception as error:  # fastavro's errors share no base
                raise InputError(f"Schema {number} at {self._url} is not valid Avro: {error}") from None
        self._known[number] = schema
        return schema

    def _references(self, reply: dict[str, Any], seen: set[str]) -> list[str]:
        texts = []
        for each in reply.get("references") or ():
            path = f"/subjects/{quote(each['subject'], safe='')}/versions/{int(each['version'])}"
            if path not in seen:
                seen.add(path)
                if (found := self._get(path)) is None:
                    raise InputError(f"A schema refers to {path}, which {self._url} does not have.")
                texts += [*self._references(found, seen), found["schema"]]
        return texts

    def _get(self, path: str) -> dict[str, Any] | None:
        request = Request(self._url + path, headers={"Accept": "application/json"})
        if self._login:
            request.add_unredirected_header("Authorization", f"Basic {self._login}")
        for pause in _PAUSES:
            time.sleep(pause)
            try:
                with urlopen(request, timeout=_TIMEOUT_SECONDS, context=self._tls) as response:
                    reply = _document(response.read(limits.RECORD_BYTES))
                if isinstance(reply.get("schema"), str):
                    return reply
                problem = "its answer is not a schema"
            except HTTPError as error:
                with error:
                    # A registry's own 404 has a code such as 40403; any other comes from a wrong URL.
                    if error.code == 404 and _document(error.read(4096)).get("error_code", 404) != 404:
                        return None
                if error.code in (401, 403):
                    raise InputError(
                        f"The Schema Registry at {self._url} refused the login (HTTP {error.code}). "
                        "Check the user:password@ in its URL."
                    ) from None
                problem = f"HTTP {error.code}"
            except (OSError, HTTPException) as error:
                problem = str(getattr(error, "reason", error))
        raise InputError(
            f"Cannot read {path} from the Schema Registry at {self._url}: {problem}. "
            "Check --schema-registry, and run again."
        )


@cache
def _shared(url: str, ca_file: str | None) -> SchemaRegistry:
    """One registry for all the tasks of a worker, so that it fetches each schema once."""
    return SchemaRegistry(url, ca_file)


def _document(body: bytes) -> dict[str, Any]:
    try:
        document = json.loads(body)
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}
