"""A throw-away certificate authority, and kubeconfigs that trust it."""

import base64
import datetime
import ipaddress
import json
from collections.abc import Mapping
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

_AUTHORITY = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "swarmbid local cluster")])


def create(folder: Path, addresses: set[str]) -> None:
    """Write ca.crt, the pairs server and admin, and the key that signs ServiceAccount tokens."""
    folder.mkdir(mode=0o700, exist_ok=True)
    authority = ec.generate_private_key(ec.SECP256R1())
    signs_certificates = x509.KeyUsage(True, False, False, False, False, True, False, False, False)
    root = (
        _certificate(_AUTHORITY, authority)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(signs_certificates, critical=True)
    )
    _write_certificate(folder / "ca.crt", root, authority)

    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(a)) for a in sorted(addresses)])
    usage = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
    issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key())
    for name, subject in {"server": "CN=server", "admin": "CN=admin,O=system:masters"}.items():
        key = _write_key(folder / f"{name}.key")
        leaf = _certificate(x509.Name.from_rfc4514_string(subject), key)
        for extension in (names, usage, issuer):
            leaf = leaf.add_extension(extension, critical=False)
        _write_certificate(folder / f"{name}.crt", leaf, authority)
    _write_key(folder / "tokens.key")


def embedded(path: Path) -> str:
    return base64.b64encode(path.read_bytes()).decode()


def write_kubeconfig(
    path: Path, server: str, authority: Path, user: Mapping[str, str], namespace: str = "default"
) -> Path:
    cluster = {"server": server, "certificate-authority-data": embedded(authority)}
    context = {"cluster": "local", "user": "local", "namespace": namespace}
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "local", "cluster": cluster}],
        "users": [{"name": "local", "user": dict(user)}],
        "contexts": [{"name": "local", "context": context}],
        "current-context": "local",
    }
    path.touch(mode=0o600)
    path.write_text(json.dumps(config, indent=2))
    return path


def _certificate(subject: x509.Name, key: ec.EllipticCurvePrivateKey) -> x509.CertificateBuilder:
    now = datetime.datetime.now(datetime.UTC)
    return x509.CertificateBuilder(
        issuer_name=_AUTHORITY,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - datetime.timedelta(hours=1),
        not_valid_after=now + datetime.timedelta(days=365),
    ).add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)


def _write_certificate(
    path: Path, unsigned: x509.CertificateBuilder, signer: ec.EllipticCurvePrivateKey
) -> None:
    path.write_bytes(unsigned.sign(signer, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))


def _write_key(path: Path) -> ec.EllipticCurvePrivateKey:
    key = ec.generate_private_key(ec.SECP256R1())
    path.touch(mode=0o600)
    path.write_bytes(
        key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.TraditionalOpenSSL,
            serialization.NoEncryption(),
        )
    )
    return key
