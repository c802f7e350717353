"""From a store's name to the folder or bucket that holds it."""

import os
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

from ogam_core.errors import InputError

from .backend import Backend, Url
from .local import Folder


def connect(url: Url) -> Backend:
    text = os.fspath(url)
    if not text:
        raise InputError("The store's name is empty. Give a folder or s3://bucket/prefix.")
    if not re.match(r"[A-Za-z][A-Za-z0-9+.-]*://", text):
        return Folder(Path(text).expanduser())
    parts = urlsplit(text)
    if parts.scheme == "file" and parts.netloc in ("", "localhost"):
        return Folder(Path(unquote(parts.path)))
    if parts.scheme != "s3":
        raise InputError(
            f"A store cannot be at a {parts.scheme}:// URL. Give a folder or s3://bucket/prefix."
        )
    if not parts.netloc or re.search("[@:]", parts.netloc) or parts.query or parts.fragment:
        # The URL is not repeated, since it may hold a secret.
        raise InputError(
            "Write an S3 store as s3://bucket/prefix. Credentials and the endpoint go in "
            "AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL."
        )
    try:
        from .s3 import Bucket
    except ImportError:
        raise InputError("An s3:// store needs the s3 extra: pip install 'ogam[s3]'.") from None
    return Bucket(parts.netloc, parts.path.strip("/"))
