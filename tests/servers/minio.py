"""MinIO, an S3 server."""

from pathlib import Path

import boto3
import httpx

from benchmarks.processes import Process, free_port
from tests.servers import installed

KEY, SECRET, REGION = "dummy-key", "dummy-secret", "us-east-1"


class Minio:
    """It has a bucket called `models`."""

    def __init__(self, folder, host="127.0.0.1"):
        self.folder, self._address = Path(folder), f"{host}:{free_port()}"
        self.endpoint = f"http://{self._address}"
        self.start()
        login = {"aws_access_key_id": KEY, "aws_secret_access_key": SECRET, "region_name": REGION}
        self.client = boto3.client("s3", endpoint_url=self.endpoint, **login)
        self.client.create_bucket(Bucket="models")

    def start(self):
        env = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "HOME": str(self.folder)}
        env |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off"}
        command = [installed("minio") / "bin/minio", "server", "--address", self._address]
        self.process = Process([*command, self.folder / "minio"], self.folder, env)
        self.process.until(self._is_ready, "MinIO")

    def _is_ready(self):
        try:
            return httpx.get(f"{self.endpoint}/minio/health/cluster", trust_env=False).is_success
        except httpx.TransportError:
            return False

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.end()


def variables(endpoint):
    """The environment of a client. Everything is explicit, so that it looks for no other keys or hosts."""
    return {
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_REGION": REGION,
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ALLOW_HTTP": "true",
    }
