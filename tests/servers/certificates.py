"""A certificate authority for one test."""

import subprocess
from pathlib import Path

_NEW_KEY = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-days", "2")


class Authority:
    def __init__(self, folder):
        self._folder = Path(folder)
        self._folder.mkdir()
        self.certificate, self._key = self._new("authority")

    def issue(self, name, host="127.0.0.1"):
        """The files of a certificate and its key, for a server at `host` or for a client."""
        extensions = ("-addext", f"subjectAltName=IP:{host}", "-addext", "basicConstraints=critical,CA:FALSE")
        return self._new(name, "-CA", self.certificate, "-CAkey", self._key, *extensions)

    def _new(self, name, *options):
        certificate, key = self._folder / f"{name}.pem", self._folder / f"{name}.key"
        command = ["openssl", "req", "-x509", *_NEW_KEY, "-subj", f"/CN={name}", *options]
        subprocess.run([*command, "-out", certificate, "-keyout", key], check=True, capture_output=True)
        return certificate, key
