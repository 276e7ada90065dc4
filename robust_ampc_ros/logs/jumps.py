"""Keeps two streams apart while only one of them has been seen to jump back in time.

After a jump, stamps repeat. If one stream is read ahead of the other, a state from before the jump
could meet an input from after it. So a jump stays open, and the other stream is shut out, until
that one makes the same jump, or both have passed the stamps that repeat.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from robust_ampc_ros.logs.timeline import PATIENCE

STATES, INPUTS = 0, 1

_SHORT = 16  # Periods. Up to here a jump may be mere disorder, so none is taken for another.


class _Jump(NamedTuple):
    size: int
    landing: int
    reached: int  # No stamp above it comes twice.


@dataclass
class _Stream:
    time: int | None = None
    jumps: deque[_Jump] = field(default_factory=lambda: deque(maxlen=PATIENCE))


class Jumps:
    """The open jumps of the streams `STATES` and `INPUTS`. Times are integer nanoseconds."""

    def __init__(self, period: int) -> None:
        self._period = period
        self._streams = _Stream(), _Stream()
        self._shut_out = 0

    def jump(self, stream: int, landing: int) -> bool:
        """Note that `stream` goes back to `landing`. Return whether the other has done so too."""
        own, other = self._streams[stream], self._streams[1 - stream]
        start = landing if own.time is None else own.time
        for index, jump in enumerate(other.jumps):
            if self._alike(start - landing, jump.size):
                for _ in range(index + 1):
                    other.jumps.popleft()
                own.jumps.clear()
                return True
        reached = start
        if other.time is not None and not own.jumps and not other.jumps:
            reached = max(start, other.time)
        own.jumps.append(_Jump(start - landing, landing, reached + self._period // 2))
        return False

    def admits(self, stream: int, time: int) -> bool:
        """Take the stamp of every message, and tell whether the message may be paired."""
        own, other = self._streams[stream], self._streams[1 - stream]
        before, own.time = own.time, time
        for one, two in ((own, other), (other, own)):
            while one.jumps and self._is_over(one.jumps[0], one.time, two.time):
                one.jumps.popleft()
        if not own.jumps and not other.jumps:
            self._shut_out = 0
        elif other.jumps and before is not None:
            self._shut_out += min(max(time - before, 0), self._period)
            if self._shut_out > PATIENCE * self._period:  # It is not late: it missed the jump.
                own.jumps.clear()
                other.jumps.clear()
        return not other.jumps

    def _alike(self, first: int, second: int) -> bool:
        small, large = sorted((first, second))
        return small > _SHORT * self._period and large <= 2 * small

    def _is_over(self, jump: _Jump, own: int | None, other: int | None) -> bool:
        if own is None or other is None:
            return False
        slack = _SHORT * self._period
        abreast = jump.landing - slack <= other <= own + slack
        too_far_to_be_late = jump.reached - other >= PATIENCE * self._period
        return min(own, other) > jump.reached or (abreast and too_far_to_be_late)
