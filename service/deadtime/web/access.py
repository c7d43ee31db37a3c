"""Who is calling, and whether a browser was tricked into calling for someone else.

A cross-site form or fetch is refused by its Origin and Sec-Fetch-Site headers. There are no cookies
and no CORS headers. Without tokens, DNS rebinding is refused by the Host header.
"""

import hashlib
import hmac
import re
from dataclasses import dataclass

import structlog
from starlette.datastructures import Headers

from deadtime.config.service import Credential, Role, is_loopback
from deadtime.daemon.service import Daemon
from deadtime.errors import ConfigError

log = structlog.get_logger()


@dataclass(frozen=True)
class Caller:
    name: str | None
    """The name of the token shown, if it is a right one."""
    role: Role | None
    """None for a caller who may not even read."""
    may_tune: bool = False

    @property
    def may_operate(self) -> bool:
        return self.role in ("operator", "engineer")


class Access:
    """The tokens in force. They are read again after each reload of the config."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._config = daemon.config
        self._exposed = not is_loopback(daemon.config.service.host)
        self._use(daemon.config.service.credentials())

    def _use(self, credentials: tuple[Credential, ...]) -> None:
        tuner = "engineer" if any(c.role == "engineer" for c in credentials) else "operator"
        self._digests = [
            (_digest(c.secret), Caller(c.name, c.role, may_tune=c.role == tuner))
            for c in credentials
        ]
        if not credentials:
            self._without_token = Caller(None, "operator", may_tune=True)
        elif any(c.role == "viewer" for c in credentials):
            self._without_token = Caller(None, None)
        else:
            self._without_token = Caller(None, "viewer")

    def _follow_reload(self) -> None:
        if self._daemon.config is self._config:
            return
        self._config = self._daemon.config
        try:
            credentials = self._config.service.credentials()
            if self._exposed and not credentials:
                raise ConfigError("the server still listens beyond loopback; restart the daemon")
        except ConfigError as error:
            log.error("the old tokens stay in force", reason=str(error))
        else:
            self._use(credentials)

    @property
    def uses_tokens(self) -> bool:
        self._follow_reload()
        return bool(self._digests)

    def caller(self, headers: Headers) -> Caller:
        self._follow_reload()
        scheme, _, secret = headers.get("authorization", "").partition(" ")
        shown = _digest(secret.strip() if scheme.lower() == "bearer" else "")
        found = self._without_token
        # Digests have one length and all are compared, so the time taken tells nothing.
        for digest, caller in self._digests:
            if hmac.compare_digest(digest, shown):
                found = caller
        return found

    def forgery(self, headers: Headers, is_command: bool) -> str | None:
        """Why this looks like another web site's request. Scripts send none of these headers."""
        host = headers.get("host")
        # A rebinding page has its own name in Host. It cannot have a token, so where commands
        # need one, any name will do.
        if host is not None and not self.uses_tokens and not is_loopback(_host_name(host)):
            return (
                "without a token the daemon answers only to localhost and loopback addresses; "
                "use one of those, or set DEADTIME_TOKEN"
            )
        origin = headers.get("origin")
        own = (f"http://{host}".lower(), f"https://{host}".lower())
        followed_link = not is_command and headers.get("sec-fetch-mode") == "navigate"
        other_site = headers.get("sec-fetch-site", "none") not in ("same-origin", "none")
        if (origin is not None and origin.lower() not in own) or (other_site and not followed_link):
            return (
                "requests from another web site are refused; open the daemon's own page, "
                "and let any proxy pass the Host header on unchanged"
            )
        return None


def _digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode()).digest()


def _host_name(host: str) -> str:
    match = re.fullmatch(r"(?:\[([^\]]*)\]|([^:]*))(?::\d*)?", host)
    return (match[1] or match[2] or "") if match else ""
