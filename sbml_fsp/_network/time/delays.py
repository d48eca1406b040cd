"""The delayed events that have been triggered and are waiting for their time."""

import bisect
import math
from collections.abc import Sequence

from ..._errors import UnsupportedModelError
from ..._kernels.jit import Floats
from ..network import Delay


class Agenda:
    """Belongs to one pass along a timeline. It reads and writes the parameters that each `Delay` names."""

    def __init__(self, delays: Sequence[Delay], parameters: Sequence[str]) -> None:
        self._index = {name: i for i, name in enumerate(parameters)} if delays else {}
        # For each delay, in the order of time: when an event is due, and the values that it carries.
        self._queues: list[tuple[Delay, list[tuple[float, list[float]]]]] = [(delay, []) for delay in delays]

    def release(self, t: float, values: Floats) -> None:
        """Before the events at `t`, mark those that are due."""
        for delay, queue in self._queues:
            if queue and queue[0][0] <= t:
                values[[self._index[name] for name in (delay.due, *delay.carried.values())]] = 1.0, *queue.pop(0)[1]

    def collect(self, t: float, values: Floats) -> float:
        """After the events at `t`, queue those that were triggered. Returns the time at which the next is due."""
        for delay, queue in self._queues:
            wait, cancelled = self._index[delay.wait], self._index[delay.cancelled]
            if values[cancelled]:
                queue.clear()
            if values[wait] < 0:
                raise UnsupportedModelError(f"Event {delay.event} has a negative or undefined delay at t = {t:g}.")
            if values[wait] > 0:
                carried = [float(values[self._index[name]]) for name in delay.carried]
                bisect.insort(queue, (_after(t, float(values[wait])), carried), key=lambda entry: entry[0])
            if len(queue) > 1 and not delay.may_overlap:
                raise UnsupportedModelError(
                    f"Event {delay.event} uses counts from the time of its trigger, and at t = {t:g} it is triggered "
                    "again before its delay is over. Set useValuesFromTriggerTime (fromTrigger) to false."
                )
            values[wait], values[cancelled] = math.nan, 0.0
        next_due = min((queue[0][0] for _, queue in self._queues if queue), default=math.inf)
        return max(next_due, math.nextafter(t, math.inf))  # of two that are due together, one takes the next instant


def _after(t: float, delay: float) -> float:
    """t + delay, never rounded down: what is triggered just after 1 with a delay of 2 is due just after 3."""
    due = t + delay
    return math.nextafter(due, math.inf) if due - delay < t else due
