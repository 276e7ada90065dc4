"""Decides which states to answer, and when the watchdog answers instead: once per `dt`.

Ticks follow the stamps, which are on the rig's clock. The watchdog follows the node's clock, and
only ever compares it with itself, so the two clocks need not agree. Times are in nanoseconds.
"""

from collections import deque
from typing import NamedTuple

from robust_ampc_ros.streams.timing import FAST, JITTER, LAG

GRACE = 0.5
"""The share of `dt` for which the watchdog waits for a state that is due."""

SHORTEST_STEP = 0.9
"""The least share of `dt` for which the simulated plant waits for an input, in real time."""

_IMMINENT = 5 * 10**6


class Tick(NamedTuple):
    """A state to answer.

    Attributes:
        follows: Whether it is `dt` after the last one answered, with no other input in between.
        lateness: How much later than expected it came, if the watchdog has stood in for it.
        spacing: The time since the last one answered, if answers keep coming other than `dt` apart.
    """

    follows: bool
    lateness: int = 0
    spacing: int = 0


class SampleClock:
    """Feed it every state through `offer`, then `answer` the newest, and ask `overdue` often.

    Attributes:
        missed: The watchdog's ticks since the last state that was answered.
        ignored: How many states were duplicates or out of order.
    """

    def __init__(self, dt: float) -> None:
        self._period = max(1, round(dt * 1e9))
        self._spacings: deque[int] = deque(maxlen=9)
        self._excesses: deque[float] = deque(maxlen=4)  # of the holds over dt, as shares of it
        self._newest: int | None = None
        self._behind: int | None = None
        self._answered: tuple[int, int] | None = None
        self._due: int | None = None
        self._deadline: int | None = None
        self._follows = False
        self.missed = self.ignored = 0

    def restart(self) -> None:
        """Forget all times, as when the node's clock has jumped back."""
        self._newest = self._behind = self._answered = self._due = self._deadline = None
        self._follows, self.missed = False, 0
        self.forget_pace()

    def forget_pace(self) -> None:
        self._excesses.clear()

    def is_behind(self, stamp: int) -> bool:
        return self._newest is not None and stamp < self._newest

    def offer(self, stamp: int) -> bool:
        """Return whether a state with this stamp is new, and at or after the tick."""
        if self._newest is not None and stamp <= self._newest:
            # Old states that keep rising while no new one comes: the rig's clock has jumped back.
            rising = self._behind is not None and self._behind < stamp < self._newest
            self._behind = stamp if stamp < self._newest else None
            if not (rising and self.missed):
                self.ignored += 1
                return False
            self._newest = self._answered = self._due = None
        if self._newest is not None:
            self._spacings.append(stamp - self._newest)
        self._newest, self._behind = stamp, None
        # The second test spares most states the work of the third.
        return self._due is None or stamp >= self._due or stamp >= self._due - self._tolerance()

    def answer(self, stamp: int, received: int) -> Tick | None:
        """Take a state that `offer` accepted. Return None if the watchdog has just served it."""
        period, follows, lateness, spacing = self._period, False, 0, 0
        if self._answered is not None:
            elapsed = stamp - self._answered[0]
            follows = self._follows and abs(elapsed - period) <= LAG * period
            self._excesses.append(elapsed / period - 1)
            spacing = elapsed if self._is_off_pace() else 0
            if self.missed:
                lateness = received - self._answered[1] - elapsed
        # A fast sensor's states keep to a grid. One that runs at dt is followed as it drifts.
        on_grid = self._due is not None and self._is_fast() and stamp - self._due < period / 2
        self._due = (self._due if self._due is not None and on_grid else stamp) + period
        self._answered, self.missed = (stamp, received), 0
        self.postpone(received + round((1 + GRACE) * period))
        self._follows = not GRACE * period <= lateness < period
        tick = Tick(follows, lateness if lateness >= period else 0, spacing)
        return tick if self._follows else None

    def postpone(self, deadline: int) -> None:
        self._deadline = deadline

    def time_left(self, now: int) -> int | None:
        """Return the time until the watchdog is due, if it is set."""
        return None if self._deadline is None else self._deadline - now

    def is_imminent(self, now: int) -> bool:
        """Tell whether the next state should arrive about now."""
        if self._answered is None:
            return False
        return abs(self._answered[1] + self._period - now) < min(_IMMINENT, self._period / 4)

    def overdue(self, now: int) -> int | None:
        """If the watchdog is due, count its tick and return the time on the rig's clock."""
        if self._deadline is None or now < self._deadline:
            return None
        ticks = 1 + (now - self._deadline) // self._period
        moment = self._deadline + (ticks - 1) * self._period
        self._deadline, self._follows = moment + self._period, False
        self.missed += ticks
        return moment if self._answered is None else moment - self._answered[1] + self._answered[0]

    def _is_off_pace(self) -> bool:
        """Tell a wrong rate from jitter or a dropout: two like holds far off, or four one way."""
        if abs(self._excesses[-1]) <= JITTER:
            return False
        holds = list(self._excesses)
        if len(holds) > 1 and min(map(abs, holds[-2:])) > LAG and abs(holds[-1] - holds[-2]) <= 1:
            return True
        return len(holds) == 4 and any(
            all(JITTER < side * excess < 1 for excess in holds) for side in (1, -1)
        )

    def _usual_spacing(self) -> int:
        spacings = sorted(self._spacings)
        return spacings[(len(spacings) - 1) // 2] if spacings else self._period

    def _is_fast(self) -> bool:
        return self._usual_spacing() < FAST * self._period

    def _tolerance(self) -> float:
        if self._is_fast():
            return min(JITTER * self._period, self._usual_spacing() / 2)
        return LAG * self._period
