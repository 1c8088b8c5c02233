"""Asks Prometheus for one number. No error repeats a value, a series or the server's address."""

import base64
import math
import ssl
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

import aiohttp
import orjson

from swarmbid.api.fields import MAX_MEASURE

TIMEOUT = 10.0
MAX_ANSWER_BYTES = 256 * 1024

TOKEN_VARIABLE = "SWARMBID_PROMETHEUS_TOKEN"

_USER, _TENANT, _CA = (f"SWARMBID_PROMETHEUS_{name}" for name in ("USERNAME", "TENANT", "CA"))
_LONGEST_DETAIL = 200


class QueryError(Exception):
    """Completes "the query for price ..."."""


def checked_url(url: str) -> str:
    """Raises ValueError."""
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError("give an http or https URL, such as http://prometheus.monitoring:9090")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise ValueError("the URL may hold no password, query or fragment")
    return url.rstrip("/")


class Prometheus:
    def __init__(self, url: str, timeout: float = TIMEOUT, environment: Mapping[str, str] = {}) -> None:
        """Takes what a hosted server needs from the `environment`. Raises ValueError."""
        self._endpoint, self._timeout = f"{checked_url(url)}/api/v1/query", timeout
        self._headers, self._tls = _headers(environment), _tls(environment)

    async def value(self, query: str) -> float:
        """Raises QueryError."""
        form = {"query": query, "timeout": f"{self._timeout:g}", "limit": "2"}
        form |= {"partial_response": "false", "deny_partial_response": "1"}  # for Thanos and VictoriaMetrics
        timeout = aiohttp.ClientTimeout(total=self._timeout)
        try:
            # A redirect could aim the agent at an address that the chart does not name.
            async with aiohttp.request(
                "POST",
                self._endpoint,
                data=form,
                headers=self._headers,
                ssl=self._tls,
                timeout=timeout,
                allow_redirects=False,
            ) as response:
                body = bytearray()
                async for chunk in response.content.iter_any():
                    body += chunk
                    if len(body) > MAX_ANSWER_BYTES:
                        raise QueryError(
                            f"gives more than {MAX_ANSWER_BYTES >> 10} KiB; it must give one sample"
                        )
                return _value_in(response.status, bytes(body))
        except TimeoutError:
            raise QueryError(f"gets no answer within {self._timeout:g} s") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise QueryError(f"cannot reach Prometheus ({type(error).__name__})") from None


def _headers(environment: Mapping[str, str]) -> dict[str, str]:
    token, user, tenant = (environment.get(name, "").strip() for name in (TOKEN_VARIABLE, _USER, _TENANT))
    if not all(text.isascii() and text.isprintable() for text in (token, user, tenant)):
        raise ValueError(f"${TOKEN_VARIABLE}, ${_USER} and ${_TENANT} must each be one line of ASCII")
    login = f"Basic {base64.b64encode(f'{user}:{token}'.encode()).decode()}" if user else f"Bearer {token}"
    return ({"Authorization": login} if token else {}) | ({"X-Scope-OrgID": tenant} if tenant else {})


def _tls(environment: Mapping[str, str]) -> ssl.SSLContext | bool:
    if not (authority := environment.get(_CA, "").strip()):
        return True
    try:
        return ssl.create_default_context(cadata=authority)
    except (ssl.SSLError, TypeError):
        raise ValueError(f"${_CA} holds no certificate in PEM form") from None


def _value_in(status: int, body: bytes) -> float:
    if status in (401, 403):
        raise QueryError(f"gets HTTP {status}; check the token and the tenant")
    try:
        answer = orjson.loads(body)
        if answer["status"] != "success":
            raise QueryError(_refusal(answer))
        value = float(_one_sample(answer["data"]["resultType"], answer["data"]["result"])[1])
        # A warning may name servers or series, so it is not passed on.
        if answer.get("warnings") or answer.get("isPartial"):
            raise QueryError("gets a partial answer, or one with warnings")
    except (LookupError, TypeError, ValueError):
        raise QueryError(f"gets HTTP {status} and no answer of Prometheus's API") from None
    if not (math.isfinite(value) and 0 <= value <= MAX_MEASURE):
        raise QueryError(f"gives a value that is not a finite number from 0 to {MAX_MEASURE:,}")
    return abs(value)  # Prometheus can give -0


def _refusal(answer: Any) -> str:
    """Only a parse error is passed on. Others may name series that the Capacity's owner may not see."""
    if answer["errorType"] == "bad_data":
        return f"is refused: {str(answer['error'])[:_LONGEST_DETAIL]}"
    return f"fails in Prometheus ({str(answer['errorType'])[:20]})"


def _one_sample(kind: object, result: Any) -> Any:
    if kind == "scalar":
        return result
    if kind != "vector":
        raise QueryError("gives a range or a string; it must give one sample")
    if len(result) != 1:
        raise QueryError(
            "gives several samples; aggregate them, as with avg()" if result else "gives no sample"
        )
    if "value" not in result[0]:
        raise QueryError("gives a histogram; it must give a number")
    return result[0]["value"]
