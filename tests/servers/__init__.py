"""Apache Kafka and MinIO, as processes of a test or benchmark. `make servers` fetches them."""

import os
from pathlib import Path


def are_wanted():
    """Whether this is `make test-real`, which names the folder that holds the servers."""
    return bool(os.environ.get("OGAM_TEST_SERVERS"))


def folder_of(name):
    return Path(os.environ.get("OGAM_TEST_SERVERS") or ".venv/servers", name).absolute()


def kafka_version():
    """None if it has not been fetched."""
    return next((jar.stem.rpartition("-")[2] for jar in folder_of("kafka").glob("kafka_*.jar")), None)


def installed(name):
    """The folder of a server that has been fetched."""
    if not (folder := folder_of(name)).is_dir():
        raise FileNotFoundError(f"{folder} does not exist. Run `make servers`, which needs Maven and conda.")
    return folder
