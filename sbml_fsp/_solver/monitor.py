"""Limits on a run's size and duration, and the reports of its progress."""

from collections.abc import Callable
from typing import TypeVar

from .._errors import LimitError
from .._host.interrupts import deliver_interrupt, interruptibly
from .._host.machine import available_memory
from .._kernels.jit import working_clock
from .._network.naming import mentioned
from .._network.network import Network
from .._sets.keys import count_ranges
from .._sets.states import StateSet

T = TypeVar("T")

_SLOW_BYTES = 300e6  # from here on, one call of a kernel can take most of a second
_FEW_BYTES = 500e3  # a run of this size is taken to have room for a hundred times as much
_USABLE = 0.8  # of the memory that is available at the start
_MOST_STATES = 2**30  # indices have 32 bits


def _bytes_per_state(network: Network, n_rows: int) -> int:
    """At the peak of a reshaping: the vectors, the search, and the counts and jumps with their copies.

    A propagator that needs more, as for a Krylov basis or a factorization, is used only if that fits beside this.
    """
    is_varying = bool(network.rate_rules) or any(channel.rate.uses_time for channel in network.channels)
    return 150 + 20 * len(network.species) + 16 * n_rows + is_varying * (150 + 12 * n_rows)


class Monitor:
    def __init__(
        self,
        network: Network,
        max_states: int | None,
        timeout: float | None,
        *,
        result_size: Callable[[], float] = lambda: 0.0,
        progress: Callable[[float, int, float], None] = lambda t, n_states, error: None,
        memory_share: float = 1.0,
        began: float | None = None,
    ) -> None:
        self._network, self._max_states, self._timeout = network, max_states, timeout
        self._result_size, self._progress = result_size, progress
        self._deadline = (began or working_clock()) + (timeout or float("inf"))
        self._memory_share, self._measured_memory = memory_share, 0.0
        self.bytes_per_state = _bytes_per_state(network, len(network.channels))
        self._states: StateSet | None = None
        self._t, self.peak_states = 0.0, 0
        self.last_limit = ""

    def update(self, t: float, states: StateSet, error: float) -> None:
        self._t, self._states, self.peak_states = t, states, max(self.peak_states, len(states))
        if states.channels is not None:
            self.bytes_per_state = _bytes_per_state(self._network, 3 * len(states.channels))
        self._progress(t, len(states), error)

    @property
    def _memory(self) -> float:
        """Asking the system takes as long as a small run does, so that is put off until the set has some size."""
        if self.bytes_per_state * self.peak_states + self._result_size() > _FEW_BYTES:
            self._measure_memory()
        return self._measured_memory or 100 * _FEW_BYTES

    def _measure_memory(self) -> None:
        self._measured_memory = self._measured_memory or _USABLE * available_memory(self._memory_share) + 1

    @property
    def is_late(self) -> bool:
        return working_clock() > self._deadline

    def checkpoint(self) -> None:
        """Stop here if Ctrl-C has been pressed or the time is up."""
        deliver_interrupt()
        if self.is_late:
            raise self.limit_error(f"the timeout of {self._timeout:g} s", "timeout")

    def interruptibly(self, function: Callable[[], T]) -> T:
        """Call a function without side effects. On a large set, Ctrl-C and the timeout abandon it."""
        if self.bytes_per_state * len(self._states or ()) < _SLOW_BYTES:
            return function()
        return interruptibly(function, self.checkpoint)

    def spare_memory(self) -> float:
        """The bytes that are left for a Krylov basis or a factorization."""
        return self._memory - self._result_size() - self.bytes_per_state * len(self._states or ())

    def capacity(self) -> int:
        """`most_states`, as it is for a run of any size."""
        self._measure_memory()
        return self.most_states()

    def most_states(self) -> int:
        fitting = int((self._memory - self._result_size()) / self.bytes_per_state)
        return min(fitting if self._max_states is None else self._max_states, _MOST_STATES)

    def require(self, n_states: int) -> None:
        if n_states <= self.most_states() or n_states <= self.capacity():
            return
        if self._max_states is not None:
            raise self.limit_error(f"max_states = {self._max_states:,}", "max_states")
        raise self.out_of_memory()

    def out_of_memory(self) -> LimitError:
        self._measure_memory()
        result = self._result_size()
        taken = f", of which the result takes {result / 1e9:.2g} GB" if result > self._memory / 10 else ""
        limit = f"the default max_states, which is all that fits in {self._memory / 1e9:.2g} GB{taken}"
        return self.limit_error(
            limit, "machine (on Dask, memory_limit)", *(["fewer output times", "joint=False"] if taken else [])
        )

    def limit_error(self, limit: str, larger: str, *remedies: str) -> LimitError:
        """`limit` is what stopped the run, and `larger` the thing of which more would help."""
        self.last_limit = limit
        advice = ", ".join(
            [*remedies, "fewer `species`", "an earlier end time", "a larger tol", "a smaller system_size"]
        )
        return LimitError(f"Stopped at t = {self._t:.6g} by {limit}. {self.spread()}Try {advice} or a larger {larger}.")

    def spread(self) -> str:
        """A sentence on which species make the set large."""
        if self._states is None:
            return ""
        ranges = sorted(
            zip(*count_ranges(self._states.counts), self._network.species, strict=True), key=lambda r: r[0] - r[1]
        )
        varying = [
            f"{mentioned(name, self._network.labels)} ({low:,} to {high:,})"
            for low, high, name in ranges
            if high > low and " " not in name
        ]
        more = f", and {len(varying) - 4} more species" if len(varying) > 4 else ""
        listed = ", ".join(varying[:4])
        return f"Its {len(self._states):,} states spread most in {listed}{more}. " if varying else ""
