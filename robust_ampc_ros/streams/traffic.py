"""From messages to states and samples, through the `topics` mapping of a problem."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Protocol

import numpy as np

from robust_ampc_ros.arrays import Array
from robust_ampc_ros.errors import BadInput
from robust_ampc_ros.problem.model import TopicMap, Topics
from robust_ampc_ros.sets.polytope import Polytope
from robust_ampc_ros.streams.assembly import Reading, StateAssembler
from robust_ampc_ros.streams.fields import names_none_of, read_fields, read_stamp
from robust_ampc_ros.streams.pairing import BAD_STATE, Pairer, Sample, Timing
from robust_ampc_ros.streams.timing import PATIENCE, Values, are_numbers, is_number

STATE_TYPE = "robust_ampc_ros/msg/State"
INPUT_TYPE = "robust_ampc_ros/msg/Input"

UNREADABLE = "the state message lacks a field"
UNMATCHED = "the topics of the state are stamped too far apart"

_ANSWER, _STAMP, _ARRIVAL = Timing.ANSWER, Timing.STAMP, Timing.ARRIVAL  # Quicker to look up.
_SILENCE = 10**9  # After this long without the wanted joints, other joints' messages are a fault.
_OTHER_CLOCK = 10 * 10**9  # Two stamps that differ by more, and arrive together, are not alike.


class Signals(Protocol):
    """What pairing needs of a problem, or of a draft of one."""

    @property
    def dt(self) -> float: ...
    @property
    def delay(self) -> int: ...
    @property
    def states(self) -> tuple[str, ...]: ...
    @property
    def sensor_names(self) -> tuple[str, ...]: ...
    @property
    def inputs(self) -> tuple[str, ...]: ...
    @property
    def topics(self) -> Topics: ...
    @property
    def input_limits(self) -> Polytope: ...


def state_maps(problem: Signals) -> tuple[TopicMap, ...]:
    """Return the topics of the measured states: the rig's, or else this package's own."""
    return problem.topics.state or (_own("state", STATE_TYPE, "x", problem.sensor_names),)


def input_map(problem: Signals, own: bool = False) -> TopicMap:
    """Return the topic of the input: the rig's, or if there is none or `own`, this package's."""
    if own or problem.topics.input is None:
        return _own("input", INPUT_TYPE, "u", problem.inputs)
    return problem.topics.input


def wanted_map(problem: Signals) -> TopicMap:
    """Return the topic of the commands to be filtered. Its type is the input's, unless mapped."""
    return problem.topics.wanted or replace(input_map(problem), name="wanted")


def read_input(topic: TopicMap, message: Any) -> Array:
    """Return the command in `message`, finite or not. Raise `BadInput` if it holds none."""
    command = np.empty(len(topic.indices))
    command[list(topic.indices)] = _reader(topic)(message)
    return command


class StateReader:
    """Turns the messages of the state's topics into whole, finite measurements.

    Messages about other joints only are passed over, as long as the wanted joints keep coming.

    Attributes:
        maps: The topics. A message's `source` is its topic's index here.
        fault: Why the latest message was of no use; empty if it was.
        dropped: How many messages were of no use, by reason.
    """

    def __init__(self, problem: Signals) -> None:
        self.maps = state_maps(problem)
        self._readers = [_reader(topic) for topic in self.maps]
        self.fault = ""
        self.dropped: Counter[str] = Counter()
        self._assembler = StateAssembler(round(problem.dt * 1e9), [m.indices for m in self.maps])
        self._patience = max(_SILENCE, round(2e9 * problem.dt))
        self._wanted_at: dict[int, int] = {}
        self._never_wanted: dict[int, str] = {}

    def add(self, source: int, message: Any, received: int) -> list[Reading]:
        """Return the states that `message` completes. Without a stamp, its time is `received`."""
        return self.add_at(source, message, read_stamp(message) or received, received)

    def add_at(self, source: int, message: Any, time: int, received: int) -> list[Reading]:
        """Do as `add`, for a message whose time is known."""
        topic = self.maps[source]
        try:
            values = self._readers[source](message)
        except BadInput as error:
            fault = f"{topic.name}: {error}"
            if names_none_of(message, topic.fields):
                if source not in self._wanted_at:
                    self._wanted_at[source], self._never_wanted[source] = received, fault
                if abs(received - self._wanted_at[source]) <= self._patience:
                    return []
            self._never_wanted.pop(source, None)
            return self._refuse(UNREADABLE, fault)
        self._wanted_at[source] = received
        self._never_wanted.pop(source, None)
        if not are_numbers(values):
            for path, value in zip(topic.fields, values, strict=True):
                if not is_number(value):
                    return self._refuse(BAD_STATE, f"{topic.name}: {path} is {value}.")
        unmatched = self._assembler.unmatched
        readings = self._assembler.add(source, time, values, received)
        if self._assembler.unmatched > unmatched:
            self._refuse(UNMATCHED, f"{topic.name}: {UNMATCHED}.")
        if readings:
            self.fault = ""
        return readings

    def finish(self) -> None:
        """Make it a fault if the messages have ended before the wanted joints ever came."""
        while self._never_wanted:
            self._refuse(UNREADABLE, self._never_wanted.popitem()[1])

    def _refuse(self, reason: str, fault: str) -> list[Reading]:
        self.dropped[reason] += 1
        self.fault = fault
        return []


class SampleReader:
    """Turns the messages of the state's and the input's topics into samples. It never raises.

    `received` is when a message arrived, in nanoseconds, on any one clock. With `own_input`,
    the inputs are the MPC node's `Input` messages, even if the problem maps a topic of the rig.

    Attributes:
        state_maps: The topics of the state. A message's `source` is its topic's index here.
        input_map: The topic of the input.
        fault: Why the latest message that could not be read could not be.
    """

    def __init__(self, problem: Signals, own_input: bool = False) -> None:
        self._states = StateReader(problem)
        self._pairer = Pairer(problem.dt, problem.delay, problem.input_limits)
        self.state_maps, self.input_map = self._states.maps, input_map(problem, own_input)
        self.fault = ""
        self._read_input = _reader(self.input_map)
        order = np.argsort(self.input_map.indices).tolist()
        self._input_order = None if order == sorted(order) else order
        self._first: dict[int | None, tuple[Any, int] | None] = {}
        self._apart = max(_OTHER_CLOCK, round(PATIENCE * problem.dt * 1e9))
        self._state_age: int | None = None
        self._on_another_clock: bool | None = None

    @property
    def samples(self) -> int:
        return self._pairer.samples

    @property
    def dropped(self) -> Counter[str]:
        """How many intervals or messages gave no sample, by reason."""
        return self._pairer.dropped + self._states.dropped

    def add_state(self, source: int, message: Any, received: int) -> list[Sample]:
        return self._add(source, message, received)

    def add_input(self, message: Any, received: int) -> list[Sample]:
        return self._add(None, message, received)

    def finish(self) -> list[Sample]:
        """Return the samples that were waiting for later messages, at the end of a log."""
        samples = []
        for source, held in self._first.items():
            if held is not None:
                samples += self._feed(source, *held, 0)
        self._first.clear()
        self._states.finish()
        self.fault = self._states.fault or self.fault
        return samples + self._pairer.finish()

    def _add(self, source: int | None, message: Any, received: int) -> list[Sample]:
        # A stamp of zero is either unset or the start of a simulation. The next message tells.
        stamp = read_stamp(message)
        if stamp == 0 and source not in self._first:
            self._first[source] = (deepcopy(message), received)  # A bag may refill it.
            return []
        held, self._first[source] = self._first.get(source), None
        if held:
            samples = self._feed(source, *held, 0 if stamp else None)
            return samples + self._feed(source, message, received, stamp or None)
        return self._feed(source, message, received, stamp or None)

    def _feed(
        self, source: int | None, message: Any, received: int, stamp: int | None
    ) -> list[Sample]:
        time = received if stamp is None else stamp
        if source is not None:
            samples = []
            for reading in self._states.add_at(source, message, time, received):
                self._state_age = received - time
                samples += self._pairer.add_state(*reading)
            self.fault = self._states.fault or self.fault
            return samples
        topic = self.input_map
        try:
            u = self._read_input(message)
        except BadInput as error:
            u, self.fault = (math.nan,) * len(topic.indices), f"{topic.name}: {error}"
        if self._input_order:
            u = tuple([u[index] for index in self._input_order])
        own = topic.type == INPUT_TYPE
        if stamp is not None and not own and self._is_on_another_clock(received - stamp):
            stamp, time = None, received
        timing = _ARRIVAL if stamp is None else _ANSWER if own else _STAMP
        return self._pairer.add_input(time, u, timing, own and getattr(message, "irregular", False))

    def _is_on_another_clock(self, age: int) -> bool:
        """Tell whether commands bear another time than the states. The first ones decide."""
        if self._on_another_clock is None and self._state_age is not None:
            self._on_another_clock = abs(age - self._state_age) > self._apart
        return bool(self._on_another_clock)


def _own(name: str, kind: str, field: str, names: Sequence[str]) -> TopicMap:
    return TopicMap(name, kind, _plain_fields(field, len(names)), tuple(range(len(names))))


def _plain_fields(field: str, size: int) -> tuple[str, ...]:
    return tuple(f"{field}.{index}" for index in range(size))


@lru_cache(maxsize=64)
def _reader(topic: TopicMap) -> Callable[[Any], Values]:
    """Return the function that reads the numbers of `topic` in a message, or raises `BadInput`."""
    paths = topic.fields
    if not (topic.type in (STATE_TYPE, INPUT_TYPE) and topic.name in ("state", "input", "wanted")):
        return partial(read_fields, paths=paths)
    field, verb = paths[0].partition(".")[0], "measures" if topic.type == STATE_TYPE else "has"
    is_plain = paths == _plain_fields(field, len(paths))

    def read(message: Any) -> Values:
        values = getattr(message, field, ())
        if (size := len(values)) != len(paths):
            raise BadInput(f"{field} has {size} entries, but the problem {verb} {len(paths)}.")
        if is_plain and type(values) is np.ndarray:
            return tuple(values.tolist())
        return read_fields(message, paths)

    return read
