"""Token sources for OAUTHBEARER: librdkafka's own, or AWS's signer for MSK's IAM login."""

import logging
import os
import re
import time
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from ogam_core.errors import InputError

# The name by which MSK's own documents know this login. To librdkafka it is OAUTHBEARER.
MSK_IAM = "AWS_MSK_IAM"
# A run makes several clients at once, and finding credentials for each could take a request.
REUSE_SECONDS = 30.0

_MECHANISM = ("sasl.mechanism", "sasl.mechanisms")
_MSK_HOST = re.compile(r"\.kafka(?:-serverless)?\.(?P<region>[a-z0-9-]+)\.amazonaws\.com\b", re.IGNORECASE)

log = logging.getLogger("ogam.kafka")


def with_login(settings: Mapping[str, Any]) -> dict[str, Any]:
    """librdkafka's settings, with a token source if the mechanism needs one from us."""
    mechanism = next((str(settings[key]).upper() for key in _MECHANISM if key in settings), None)
    host = _MSK_HOST.search(settings["bootstrap.servers"])
    if mechanism not in (MSK_IAM, "OAUTHBEARER") or (mechanism == "OAUTHBEARER" and _has_source(settings)):
        return dict(settings)
    if mechanism == "OAUTHBEARER" and not host:
        raise InputError(
            f"OAUTHBEARER needs a source of tokens. For MSK's IAM login, set sasl.mechanism to {MSK_IAM}. "
            "For an identity provider, set sasl.oauthbearer.method to oidc, with sasl.oauthbearer.client.id, "
            ".client.secret and .token.endpoint.url."
        )
    region = host["region"].lower() if host else os.getenv("AWS_REGION") or os.getenv("AWS_DEFAULT_REGION")
    if not region:
        raise InputError(
            "MSK's IAM login needs the cluster's region, which its address lacks. Set AWS_REGION."
        )
    tokens = _tokens(region)
    tokens.fresh()  # here its failure can be explained; in the callback it would be a time-out
    others = {key: value for key, value in settings.items() if key not in _MECHANISM}
    return {"security.protocol": "sasl_ssl", **others, "sasl.mechanism": "OAUTHBEARER", "oauth_cb": tokens}


def _has_source(settings: Mapping[str, Any]) -> bool:
    is_oidc = str(settings.get("sasl.oauthbearer.method")).lower() == "oidc"
    return is_oidc or str(settings.get("enable.sasl.oauthbearer.unsecure.jwt")).lower() in ("true", "t", "1")


class MskTokens:
    """Signs tokens for MSK's IAM login. librdkafka calls it on its own thread, before each expires."""

    def __init__(self, region: str, sign: Callable[[str], tuple[str, int]]) -> None:
        self._region, self._sign = region, sign
        self._last = ("", 0.0)  # the token, and when it expires
        self._signed = -REUSE_SECONDS

    def fresh(self) -> tuple[str, float]:
        if time.monotonic() - self._signed >= REUSE_SECONDS:
            try:
                token, milliseconds = self._sign(self._region)
            except Exception as error:  # the signer does not check that it found credentials
                cause = "there are no AWS credentials" if isinstance(error, AttributeError) else error
                raise InputError(
                    f"Cannot sign MSK's IAM login: {cause}. Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and "
                    "AWS_SECRET_ACCESS_KEY, or give this machine a role."
                ) from None
            self._last, self._signed = (token, milliseconds / 1000), time.monotonic()
        return self._last

    def __call__(self, config: str | None) -> tuple[str, float]:
        try:
            return self.fresh()
        except InputError as error:
            # librdkafka asks again before the old token expires, and every ten seconds after that.
            log.warning("%s", error)
            return self._last


@cache
def _tokens(region: str) -> MskTokens:
    try:
        from aws_msk_iam_sasl_signer.MSKAuthTokenProvider import generate_auth_token
    except ImportError:
        raise InputError("MSK's IAM login needs the msk extra: pip install 'ogam[msk]'.") from None
    return MskTokens(region, generate_auth_token)
