"""The API server's address and our credentials. Tokens rotate, so they are reloaded periodically."""

import asyncio
import base64
import logging
import os
import ssl
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

from swarmbid.kube.exec_plugin import run_plugin
from swarmbid.kube.kubeconfig import KubeContext, LoginError, content, load_context, pod_context
from swarmbid.kube.objects import Json
from swarmbid.kube.proxy import proxy_for

Headers = list[tuple[str, str]]

_TOKEN_LIFETIME = 60.0

logger = logging.getLogger(__name__)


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
    certificate: bytes = field(default=b"", repr=False)  # that new connections present
    _headers: Headers = field(default_factory=list)
    _valid_until: float = float("-inf")
    _reading: asyncio.Lock = field(default_factory=asyncio.Lock)

    async def load(self) -> "Login":
        """Raises LoginError."""
        context = self._context()
        cluster = context.cluster
        try:
            self.tls = _tls(cluster)
            self.server = _address(context)
            # A pod's proxy variables are seldom meant for the API server.
            self.proxy = proxy_for(
                self.server, cluster.get("proxy-url"), os.environ if self.kubeconfig else {}
            )
        except (AttributeError, OSError, TypeError, ValueError) as error:
            raise LoginError(f"cannot use the cluster of {self._source}: {error}") from error
        self.server_name, self.namespace = cluster.get("tls-server-name"), context.namespace
        await self._authenticate(context)
        return self

    async def headers(self) -> Headers:
        async with self._reading:  # A plugin may prompt, so it runs once for all waiting requests.
            if time.time() >= self._valid_until:
                try:
                    await self._authenticate(self._context())
                except LoginError as error:
                    self._valid_until = time.time() + _TOKEN_LIFETIME
                    logger.warning("Keeping the old token: %s", error)
        return self._headers

    def expire(self) -> None:
        self._valid_until = float("-inf")

    @property
    def _source(self) -> str:
        return self.kubeconfig or "the in-cluster login"

    def _context(self) -> KubeContext:
        return load_context(self.kubeconfig, self.context) if self.kubeconfig else pod_context(os.environ)

    async def _authenticate(self, context: KubeContext) -> None:
        user, valid_until = context.user, time.time() + _TOKEN_LIFETIME
        try:
            headers = _impersonation(user)
            if self.server.startswith("https://"):  # kubectl sends no credential in the clear.
                authorization = _static_authorization(user)
                parts = (content(user, name) for name in ("client-certificate", "client-key"))
                certificate = b"\n".join(filter(None, parts))
                if user.get("exec") and not (authorization or certificate):
                    credential = await run_plugin(context)
                    authorization = credential.token and f"Bearer {credential.token}"
                    certificate, valid_until = credential.certificate, credential.expires_at
                elif user.get("auth-provider"):
                    authorization = await _from_provider(context)
                self._present(certificate)
                headers += [("Authorization", authorization)] if authorization else []
        except (AttributeError, KeyError, OSError, TypeError) as error:
            raise LoginError(f"cannot use the user of {self._source}: {error}") from error
        self._headers, self._valid_until = headers, valid_until

    def _present(self, certificate: bytes) -> None:
        if certificate and self.tls and certificate != self.certificate:
            with tempfile.TemporaryDirectory() as folder:  # `ssl` reads a key only from a file.
                (path := Path(folder, "client.pem")).write_bytes(certificate)
                self.tls.load_cert_chain(path)
            self.certificate = certificate


def _tls(cluster: Json) -> ssl.SSLContext:
    authority = content(cluster, "certificate-authority")
    tls = ssl.create_default_context(cadata=authority.decode("ascii", "ignore") if authority else None)
    # Like kubectl, accept a CA without key identifiers, and one that is not a root.
    tls.verify_flags = tls.verify_flags & ~ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
    if cluster.get("insecure-skip-tls-verify"):
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    return tls


def _address(context: KubeContext) -> str:
    server = str(context.cluster["server"]).rstrip("/")
    fields = (*context.cluster, *context.user)
    has_tls = any(
        each.startswith(("certificate-authority", "client-certificate", "insecure-")) for each in fields
    )
    return server if "://" in server else f"{'https' if has_tls else 'http'}://{server}"


def _static_authorization(user: Json) -> str:
    token = str(user.get("token") or "")
    if (file := user.get("tokenFile")) and (not token or Path(file).exists()):
        token = Path(file).read_text()
    if token.strip():
        return f"Bearer {token.strip()}"
    pair = f"{user.get('username') or ''}:{user.get('password') or ''}"
    return "" if pair == ":" else f"Basic {base64.b64encode(pair.encode()).decode()}"


def _impersonation(user: Json) -> Headers:
    named = {"Impersonate-User": user.get("as"), "Impersonate-Uid": user.get("as-uid")}
    extras = (user.get("as-user-extra") or {}).items()
    return [
        *((header, str(value)) for header, value in named.items() if value),
        *(("Impersonate-Group", str(group)) for group in user.get("as-groups") or ()),
        *(
            (f"Impersonate-Extra-{quote(key, safe='')}", str(each))
            for key, values in extras
            for each in values
        ),
    ]


async def _from_provider(context: KubeContext) -> str:
    """The `auth-provider` of older kubeconfigs, such as oidc, which the Python client implements."""
    try:
        from kubernetes.aio import client, config
    except ImportError:
        raise LoginError(
            "an auth-provider needs the package kubernetes, which the image leaves out"
        ) from None

    entries = {"cluster": {"server": context.cluster["server"]}, "user": context.user}
    entries["context"] = {"cluster": "only", "user": "only"}
    merged = {f"{kind}s": [{"name": "only", kind: entry}] for kind, entry in entries.items()}
    settings, name = client.Configuration(), context.user["auth-provider"].get("name")
    try:
        await config.load_kube_config_from_dict(merged, "only", settings)
    except Exception as error:  # The loader raises all kinds of errors.
        raise LoginError(f"the auth-provider {name} failed: {' '.join(str(error).split())}") from error
    if not (authorization := settings.api_key.get("BearerToken")):
        raise LoginError(f"the auth-provider {name} gave no token")
    return str(authorization).strip()
