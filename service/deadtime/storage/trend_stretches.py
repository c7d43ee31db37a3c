"""Keeps a trend in order although the wall clock is set back or forward.

A stretch is what one daemon recorded between two steps of the clock. It is known by the Unix time
at which it began. Its rows keep the times that they were given, as the journal's events do, unless
they would then lie in the future or on top of another stretch.
"""

from collections.abc import Mapping
from itertools import pairwise


def corrections(stretches: Mapping[float, float]) -> dict[float, float]:
    """The seconds by which to move each stretch that has to move.

    `stretches` gives the end of each by its beginning, in the order in which they were recorded.
    The last one stays. Of two others that overlap, the longer stays, since a clock that is wrong
    is usually corrected soon.
    """
    if all(ended <= began for (_, ended), (began, _) in pairwise(stretches.items())):
        return {}
    *earlier, present = stretches
    successors = dict(pairwise(stretches))
    placed = {present: (present, float("inf"))}
    for began in sorted(earlier, key=lambda began: began - stretches[began]):
        end = stretches[began]
        length = end - began
        if any(end > low and began < high for low, high in placed.values()):
            successor = successors[began]
            end = placed[successor][0] if successor in placed else successor
            for low, high in sorted(placed.values(), reverse=True):
                if end > low and end - length < high:
                    end = low
        placed[began] = (end - length, end)
    return {b: placed[b][1] - stretches[b] for b in earlier if placed[b][1] != stretches[b]}
