"""systemd's notification protocol: one datagram to the socket that the environment names."""

import contextlib
import os
import socket


def notify(message: str) -> None:
    """Does nothing outside a unit of Type=notify, and never blocks."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        sender.sendto(message.encode(), address)


def watchdog_interval() -> float | None:
    """Seconds between two messages to systemd's watchdog, if it has one for this process."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    pid = str(os.getpid())
    if not microseconds.isdecimal() or os.environ.get("WATCHDOG_PID", pid) != pid:
        return None
    return int(microseconds) / 4e6 or None
