"""The API server's address and our credentials. Tokens rotate, so they are reloaded periodically."""

import logging
import ssl
import time
from dataclasses import dataclass
from typing import Any

from kubernetes.aio import config
from kubernetes.aio.client import Configuration

_TOKEN_LIFETIME = 60.0

logger = logging.getLogger(__name__)


class LoginError(Exception):
    """The kubeconfig or the in-cluster login cannot be used."""


@dataclass
class Login:
    """With no kubeconfig this is the in-cluster login; there is never a search for a default file."""

    kubeconfig: str | None
    context: str | None = None
    server: str = ""
    namespace: str = "default"  # of the kubeconfig's context
    proxy: str | None = None
    server_name: str | None = None
    tls: ssl.SSLContext | None = None
    _authorization: str | None = None
    _read_at: float = float("-inf")

    async def load(self) -> "Login":
        settings = await self._read()
        try:
            tls = ssl.create_default_context(cafile=settings.ssl_ca_cert)
            if settings.cert_file:
                tls.load_cert_chain(settings.cert_file, settings.key_file)
        except OSError as error:
            raise LoginError(f"cannot read the certificates of {self._source}: {error}") from error
        if not settings.verify_ssl:
            tls.check_hostname = False
            tls.verify_mode = ssl.CERT_NONE
        self.server, self.proxy, self.tls = settings.host, settings.proxy, tls
        self.server_name = settings.tls_server_name
        return self

    async def headers(self) -> dict[str, str]:
        if time.monotonic() - self._read_at > _TOKEN_LIFETIME:
            try:
                await self._read()
            except LoginError as error:
                logger.warning("Keeping the old token: %s", error)
        return {"Authorization": self._authorization} if self._authorization else {}

    def expire(self) -> None:
        self._read_at = float("-inf")

    @property
    def _source(self) -> str:
        return self.kubeconfig or "the in-cluster login"

    async def _read(self) -> Any:
        self._read_at = time.monotonic()
        settings = Configuration()
        try:
            if self.kubeconfig:
                loader = await config.load_kube_config(
                    self.kubeconfig, self.context, settings, persist_config=False
                )
                self.namespace = loader.current_context["context"].get("namespace") or "default"
            else:
                config.load_incluster_config(settings, try_refresh_token=False)
        except Exception as error:  # The loader raises all kinds of errors for a broken file.
            raise LoginError(f"cannot use {self._source}: {' '.join(str(error).split())}") from error
        self._authorization = (settings.api_key.get("BearerToken") or "").strip() or None
        return settings
