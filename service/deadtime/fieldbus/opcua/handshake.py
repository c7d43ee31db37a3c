"""Opens a session with exactly the security that was asked for, or not at all."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509

from deadtime.errors import ConfigError
from deadtime.fieldbus.link import LinkError, LoginRefused, not_connected, silence
from deadtime.fieldbus.opcua import certificates, credentials
from deadtime.fieldbus.opcua.credentials import Credentials
from deadtime.fieldbus.settings import DeviceSettings

# Short, because a killed process leaves its session behind and a PLC has room for few.
SESSION_SECONDS = 15.0
# A small PLC needs seconds for the public-key operations of a handshake.
_HANDSHAKE_SECONDS = 5.0
_MODES = {
    "none": ua.MessageSecurityMode.None_,
    "sign": ua.MessageSecurityMode.Sign,
    "sign-and-encrypt": ua.MessageSecurityMode.SignAndEncrypt,
}
_LOGIN = "check the user and the password, or the user certificate"
_TRUST_US = "have the server trust our certificate, {certificate}"
_REMEDIES = {
    "BadUserAccessDenied": _LOGIN,
    "BadIdentityTokenRejected": _LOGIN,
    "BadIdentityTokenInvalid": _LOGIN,
    "BadUserSignatureInvalid": _LOGIN,
    "BadSecurityChecksFailed": _TRUST_US,
    "BadCertificateUntrusted": _TRUST_US,
    "BadCertificateInvalid": _TRUST_US,
    "BadTooManySessions": "close another client, or wait for an abandoned session to time out",
}


def _new_client(settings: DeviceSettings) -> Client:
    silence("asyncua")
    host, port = settings.endpoint
    path = "".join(settings.url.partition("://")[2].partition("/")[1:])
    url = f"opc.tcp://{f'[{host}]' if ':' in host else host}:{port}{path}"
    client = Client(url, max(settings.timeout, _HANDSHAKE_SECONDS))
    client.name = client.description = "deadtime"
    client.application_uri = client.product_uri = "urn:deadtime"
    client.session_timeout = int(1000 * max(SESSION_SECONDS, 3 * settings.timeout))
    return client


@contextmanager
def _explained(settings: DeviceSettings, certificate: object = None) -> Iterator[None]:
    try:
        yield
    except LinkError:
        raise
    except ua.UaStatusCodeError as error:
        name = ua.StatusCode(ua.UInt32(error.code)).name
        remedy = _REMEDIES.get(name, "see the server's log").format(certificate=certificate)
        kind = LoginRefused if remedy == _LOGIN else LinkError
        raise kind(f"{settings.url} refused the connection: {name}; {remedy}") from None
    except Exception as error:  # asyncua raises many kinds on a reply that it cannot parse
        # It has just answered without security. Servers turn a stranger away in many ways.
        if certificate and not isinstance(error, TimeoutError | ConnectionRefusedError):
            remedy = _TRUST_US.format(certificate=certificate)
            raise LinkError(f"{settings.url} refused a secure connection; {remedy}") from None
        raise not_connected(settings, error) from None


async def discover(settings: DeviceSettings) -> list[ua.EndpointDescription]:
    """What the server says it offers. Nothing here is authenticated."""
    client = _new_client(settings)
    try:
        with _explained(settings):
            return await client.connect_and_get_server_endpoints() or []
    finally:
        _cut(client)


def offers(endpoints: Sequence[ua.EndpointDescription]) -> str:
    """The endpoints' security in the words of the config."""
    words = {mode: word for word, mode in _MODES.items()}
    offered = (
        f"{words.get(e.SecurityMode)} ({_policy_name(e.SecurityPolicyUri)})" for e in endpoints
    )
    return ", ".join(dict.fromkeys(offered)).replace(" (None)", "") or "nothing"


def _policy_name(uri: str | None) -> str:
    return (uri or "None").rpartition("#")[2].replace("_", "")


async def open_session(settings: DeviceSettings) -> tuple[Client, dict[str, x509.Certificate]]:
    """A fresh client with an active session, and the certificates that it depends on."""
    client = _new_client(settings)
    in_use: dict[str, x509.Certificate] = {}
    ours = None
    if settings.security != "none":
        try:
            # Read at every connect, so that a renewed certificate or password needs no restart.
            secrets = await asyncio.to_thread(credentials.load, settings)
            ours = secrets.client or await asyncio.to_thread(credentials.generate_client, settings)
        except ConfigError as error:
            raise LinkError("; ".join(error.problems)) from None
        with _explained(settings):
            in_use = await _secure(client, settings, secrets, ours)
    try:
        with _explained(settings, ours and ours.path):
            await _log_in(client, settings)
    except BaseException as error:
        await close_session(client, settings.timeout)
        if isinstance(error, LinkError) and not ours and isinstance(error.__context__, ua.UaError):
            _endpoint(await discover(settings), settings)
        raise
    return client, in_use


def _endpoint(
    endpoints: Sequence[ua.EndpointDescription], settings: DeviceSettings
) -> ua.EndpointDescription:
    policy = "None" if settings.security == "none" else settings.security_policy
    for endpoint in endpoints:
        offered = endpoint.SecurityMode, _policy_name(endpoint.SecurityPolicyUri)
        if offered == (_MODES[settings.security], policy):
            return endpoint
    wanted = f"{settings.security} ({policy})".replace(" (None)", "")
    raise LinkError(
        f"{settings.url} does not offer security {wanted}, but {offers(endpoints)}; "
        "change the server, or security and security_policy"
    )


async def _secure(
    client: Client, settings: DeviceSettings, secrets: Credentials, ours: credentials.Identity
) -> dict[str, x509.Certificate]:
    endpoint = _endpoint(await discover(settings), settings)
    chain = _trusted_chain(endpoint, settings, secrets)
    in_use = {
        "the server's certificate": chain[0],
        f"the certificate {ours.path}": ours.certificate,
    }
    in_use |= {f"the issuer {certificates.describe(issuer)}": issuer for issuer in chain[1:]}
    if secrets.user:
        in_use[f"the certificate {secrets.user.path}"] = secrets.user.certificate
        client.user_certificate = secrets.user.certificate
        client.user_private_key = secrets.user.key
    for whose, certificate in in_use.items():
        if problem := certificates.out_of_date(certificate, whose):
            raise LinkError(problem)
    # The channel opens only if the server holds the key of the certificate given here.
    policy = getattr(security_policies, f"SecurityPolicy{settings.security_policy}")
    client.security_policy = policy(chain[0], ours.certificate, ours.key, endpoint.SecurityMode)
    client.uaclient.set_security(client.security_policy)
    client.application_uri = certificates.application_uri(ours.certificate)
    if settings.username and secrets.password:
        client.set_user(settings.username)
        client.set_password(secrets.password)
    return in_use


def _trusted_chain(
    endpoint: ua.EndpointDescription, settings: DeviceSettings, secrets: Credentials
) -> list[x509.Certificate]:
    presented = certificates.chain_from_der(endpoint.ServerCertificate or b"")
    try:
        if secrets.pinned is None:
            host = settings.endpoint[0]
            return certificates.path_to_trust(presented, secrets.trusted, secrets.revocations, host)
        if presented[0] != secrets.pinned:
            raise certificates.UntrustedError(
                f"is not the one in {settings.server_certificate}; if the server has been given "
                "a new one, replace that file"
            )
        return presented[:1]
    except certificates.UntrustedError as error:
        name = certificates.describe(presented[0])
        raise LinkError(f"the server's certificate ({name}) {error}") from None


async def _log_in(client: Client, settings: DeviceSettings) -> None:
    """The steps of `Client.connect`, with a look at the login before any secret is sent.

    Its watchdog is left out: that ends the session on a stall which `timeout` allows.
    """
    await client.connect_sessionless()
    await client.create_session()
    if settings.username and settings.security != "sign-and-encrypt":
        protection = client.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri
        if _policy_name(protection) == "None":
            raise LinkError(
                f'{settings.url} would take a password in clear; set security = "sign-and-encrypt"'
            )
    await client._activate_with_credentials()


async def close_session(client: Client, patience: float) -> None:
    """Even to a stalled server the request is sent: it frees the session when it wakes."""
    try:
        with suppress(Exception):
            async with asyncio.timeout(min(patience, 1.0)):
                await client.close_session()
                await client.close_secure_channel()
    finally:
        _cut(client)


def _cut(client: Client) -> None:
    protocol = client.uaclient.protocol
    if protocol and protocol.transport:
        protocol.transport.abort()
