"""Judges certificates: their dates, and whether a server's is one that we trust."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization

_WARN_BEFORE = timedelta(days=30)


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def chain_from_der(data: bytes) -> list[x509.Certificate]:
    """A certificate, and any issuers that follow it. Each starts with its length."""
    chain: list[x509.Certificate] = []
    while data or not chain:
        size = 4 + int.from_bytes(data[2:4])
        chain.append(x509.load_der_x509_certificate(data[:size]))
        data = data[size:]
    return chain


def describe(certificate: x509.Certificate) -> str:
    """With the SHA-1 thumbprint, which is what PLC tools show."""
    thumbprint = certificate.fingerprint(hashes.SHA1()).hex().upper()
    return f"{certificate.subject.rfc4514_string()!r}, thumbprint {thumbprint}"


def _alternative_names(certificate: x509.Certificate) -> x509.SubjectAlternativeName:
    try:
        return certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return x509.SubjectAlternativeName([])


def application_uri(certificate: x509.Certificate) -> str:
    uris = _alternative_names(certificate).get_values_for_type(x509.UniformResourceIdentifier)
    return uris[0] if uris else ""


def out_of_date(certificate: x509.Certificate, whose: str) -> str | None:
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc:
        return f"{whose} expired on {certificate.not_valid_after_utc:%Y-%m-%d}; renew it"
    if now < certificate.not_valid_before_utc:
        start = f"{certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
        return f"{whose} is not valid until {start}; check the clocks of both machines"
    return None


def expiry_warning(certificate: x509.Certificate, whose: str) -> str | None:
    end = certificate.not_valid_after_utc
    if problem := out_of_date(certificate, whose):
        return problem
    if end - datetime.now(UTC) < _WARN_BEFORE:
        return f"{whose} expires on {end:%Y-%m-%d}, and no connection opens after that; renew it"
    return None


class UntrustedError(Exception):
    """Its text completes "the server's certificate ..."."""


def path_to_trust(
    presented: Sequence[x509.Certificate],
    trusted: Sequence[x509.Certificate],
    revocations: Sequence[x509.CertificateRevocationList],
    host: str,
) -> list[x509.Certificate]:
    """The server's certificate, then its issuers up to a trusted one."""
    path = [presented[0]]
    while True:
        candidates = (c for c in (*trusted, *presented) if c not in path)
        issuer = next((c for c in candidates if _issued(path[-1], c, len(path) - 1)), None)
        if issuer is None:
            break
        serial = path[-1].serial_number
        lists = [listing for listing in revocations if listing.issuer == issuer.subject]
        if any(x.get_revoked_certificate_by_serial_number(serial) is not None for x in lists):
            raise UntrustedError("is revoked; give the server a new one")
        path.append(issuer)
    while path and path[-1] not in trusted:
        path.pop()
    if not path:
        raise UntrustedError("is not trusted; if it is the right one, put it in trust_dir")
    # An issuer vouches for every PLC of a site, so the name has to say that this is the one.
    if path[0] not in trusted and host.lower() not in _hosts(path[0]):
        raise UntrustedError(f"is not for {host}; use one of its own names in the URL, or pin it")
    return path


def _hosts(certificate: x509.Certificate) -> list[str]:
    names = _alternative_names(certificate)
    hosts = (*names.get_values_for_type(x509.DNSName), *names.get_values_for_type(x509.IPAddress))
    return [str(host).lower() for host in hosts]


def _issued(certificate: x509.Certificate, issuer: x509.Certificate, depth: int) -> bool:
    try:
        limits = issuer.extensions.get_extension_for_class(x509.BasicConstraints).value
        certificate.verify_directly_issued_by(issuer)
    except (x509.ExtensionNotFound, ValueError, TypeError, InvalidSignature):
        return False
    return limits.ca and (limits.path_length is None or depth <= limits.path_length)
