"""How kernels are compiled, and the array types that they take."""

import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from .cache import enable_caching

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.int32]
Mask = NDArray[np.bool_]

# In a kernel, an unsigned index spares the check for a negative one, which keeps loops from vectorizing.
unsigned, signed = cast(Callable[[Any], int], np.uint64), cast(Callable[[Any], int], np.int64)

F = TypeVar("F", bound=Callable[..., Any])


class _Compilations(event.Listener):  # type: ignore[misc]
    """Explains the long pauses that a new installation has, and measures them."""

    def __init__(self) -> None:
        self._announced, self._lock = False, threading.RLock()
        self._began: float | None = None
        self._seconds = 0.0

    def watch(self, compile_or_load: Callable[[object], object], signature: object) -> object:
        """Listens to numba only while one of our kernels is being prepared."""
        with self._lock:
            if self._began is not None:  # one kernel needs another
                return compile_or_load(signature)
            self._began = began = time.monotonic()
            try:
                with event.install_listener("numba:compile", self):
                    return compile_or_load(signature)
            finally:
                self._began, self._seconds = None, self._seconds + time.monotonic() - began

    def on_start(self, _: object) -> None:
        if not self._announced and sys.stderr is not None:
            print("sbml-fsp: compiling its kernels, which are then cached ...", file=sys.stderr, flush=True)
        self._announced = True

    def on_end(self, _: object) -> None:
        pass

    def clock(self) -> float:
        """Seconds, which stand still during a compilation."""
        return (self._began or time.monotonic()) - self._seconds


_compilations = _Compilations()
working_clock = _compilations.clock


def _compiler(**options: object) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        dispatcher = numba.njit(error_model="numpy", nogil=True, no_cfunc_wrapper=True, **options)(function)
        if numba.extending.is_jitted(dispatcher):  # not with NUMBA_DISABLE_JIT
            enable_caching(dispatcher)
            dispatcher.compile = partial(_compilations.watch, dispatcher.compile)
        return cast(F, dispatcher)

    return decorate


# Most kernels make no array, and are compiled without numba's reference counting. Counting the references in each
# call of an inner kernel makes a product with the generator four times slower, and compiling a third slower.
kernel = _compiler(_nrt=False)
allocating_kernel = _compiler(_nrt=True)
# It may allocate too, and its sums may be reordered so that they vectorize. NaN and infinity keep their meaning.
vector_kernel = _compiler(_nrt=True, fastmath={"reassoc", "contract"})


def inner_kernel(function: F) -> F:
    """A small kernel that only other kernels call. It is compiled into them, and so needs no wrapper and no cache."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True, "_nrt": False}
    return cast(F, numba.njit(error_model="numpy", **options)(function))


def also_in_kernels(function: F) -> F:
    """Leave a function as Python, and let kernels call it too."""
    return cast(F, numba.extending.register_jitable(function))
