"""What a valid config leaves unprotected: valves that the PLC cannot take back, weak security."""

from collections import defaultdict
from collections.abc import Iterator

from deadtime.config.tables import Config
from deadtime.fieldbus.settings import DeviceSettings
from deadtime.schema import child

_MOST_NAMED = 5
_WITHOUT = {
    "heartbeat": "the PLC cannot tell that the daemon is gone, and a second daemon could write too",
    "health": "the PLC cannot tell that the loop has stopped controlling",
    "permit": "the loop cannot tell that the PLC has taken over, and would wind up",
}


def missing_handover_tags(config: Config) -> Iterator[str]:
    """One warning for all the loops of a device that lack the same tag."""
    lacking: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
    for name, loop in config.loops.items():
        if "mv" in loop.tags:
            present = {
                *loop.tags,
                *(["heartbeat"] if config.devices[loop.device].heartbeat else []),
            }
            for role in _WITHOUT:
                if role not in present:
                    lacking[loop.device, role].append(child("loops", name))
    for (device, role), places in lacking.items():
        loops = _some_of(places)
        where = child("devices", device) if role == "heartbeat" else "the loop"
        yield (
            f"{loops}: can move a valve with no {role} tag, so {_WITHOUT[role]}; add {role} to "
            f"{where} (see docs/reference/function-block.md)"
        )


def refused_accept_bits(config: Config) -> Iterator[str]:
    """A PLC's bit carries no token, so it cannot count as an engineer."""
    places = [child("loops", n) for n, loop in config.loops.items() if "tune_accept" in loop.tags]
    if places and config.service.has_engineer:
        yield (
            f"{_some_of(places)}: tune_accept will be refused, since only an engineer's token may "
            "change a tuning; remove the tag, and accept in the faceplate"
        )


def _some_of(places: list[str]) -> str:
    more = len(places) - _MOST_NAMED
    return ", ".join(places[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def weakened_security(place: str, device: DeviceSettings) -> Iterator[str]:
    """A warning for each concession to an old PLC."""
    if device.security_policy == "Basic256":
        yield (
            f"{place}.security_policy: Basic256 is deprecated, as it depends on "
            "SHA-1; use Basic256Sha256 once the PLC offers it"
        )
    if device.allow_expired_certificate:
        yield (
            f"{place}.allow_expired_certificate: the server's certificate is accepted even if it "
            "has expired or is not valid yet; renew it, then remove this key"
        )
    if device.allow_unprotected_password:
        yield (
            f"{place}.allow_unprotected_password: somebody on the network may be able to read the "
            'password; use it nowhere else, and set security = "sign-and-encrypt" once you can'
        )
