"""An event loop whose timers are not rounded up to whole milliseconds, as epoll's are.

The rounding makes every scan late, which matters at the shortest periods. In one trial of a few
seconds with one Modbus loop, a 1 ms period missed 14 % of its scans with this event loop and 56 %
with asyncio's own. At 10 ms the median lateness was 0.3 ms against 0.8 ms.
"""

import asyncio
import select
import selectors
import sys

# select() takes no file descriptor from this number on.
_FD_SETSIZE = 1024
# Seconds by which epoll's wait is cut short, so that its rounding cannot make a timer late.
_EARLY = 0.0025


def precise_loop() -> asyncio.AbstractEventLoop:
    if sys.platform != "linux":
        return asyncio.new_event_loop()

    class Selector(selectors.EpollSelector):
        def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
            if timeout and timeout > 2 * _EARLY:
                # Most long waits are ended by a reply. Linux lets one overrun by a thousandth.
                timeout = 0.998 * timeout - _EARLY
            elif timeout and self.fileno() < _FD_SETSIZE:
                # select() counts microseconds, and epoll's descriptor is readable with its events.
                if not select.select([self], [], [], timeout)[0]:
                    return []
                timeout = 0
            return super().select(timeout)

    return asyncio.SelectorEventLoop(Selector())
