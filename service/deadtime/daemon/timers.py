"""An event loop whose timers are not rounded up to whole milliseconds, as epoll's are."""

import asyncio
import select
import selectors
import sys

_FD_SETSIZE = 1024


def precise_loop() -> asyncio.AbstractEventLoop:
    if sys.platform != "linux":
        return asyncio.new_event_loop()

    class Selector(selectors.EpollSelector):
        def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
            # select() counts microseconds, and an epoll descriptor is readable when it has events.
            if timeout and self.fileno() < _FD_SETSIZE:
                # Linux lets a wait overrun by a thousandth of its length: end a long one early.
                wait = timeout * 0.998 if timeout > 0.05 else timeout
                if not select.select([self], [], [], wait)[0]:
                    return []
                timeout = 0
            return super().select(timeout)

    return asyncio.SelectorEventLoop(Selector())
