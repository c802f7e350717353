"""Apache Kafka and MinIO, as processes of a test or benchmark. `make servers` fetches them."""

import os
from pathlib import Path


def are_wanted():
    """Whether this is `make test-real`, which names the folder that holds the servers."""
    return bool(os.environ.get("OGAM_TEST_SERVERS"))


def installed(name):
    """The folder of a server that has been fetched."""
    folder = Path(os.environ.get("OGAM_TEST_SERVERS") or ".venv/servers", name).absolute()
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} does not exist. Run `make servers`, which needs Maven and conda.")
    return folder
