"""How kernels are compiled, and the array types that they take."""

import hashlib
import inspect
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import is_jitted
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.int32]
Mask = NDArray[np.bool_]

F = TypeVar("F", bound=Callable[..., Any])

_QUICK_LOADING = {(0, 68)}  # the versions of numba with which the short cut in _Cache has been tested


class _Cache(FunctionCache):  # type: ignore[misc]
    def _index_key(self, signature: object, codegen: object) -> tuple[object, ...]:
        """numba watches only a kernel's own file, though the kernels that it calls are compiled into it."""
        return *super()._index_key(signature, codegen), _fingerprint(self._py_func.__module__)

    def load_overload(self, signature: object, context: Any) -> Any:
        """numba would first set up its whole compiler, for half a second. Cached code needs only the runtime."""
        if numba.version_info.short not in _QUICK_LOADING:
            return super().load_overload(signature, context)
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        with suppress(OSError):
            return self._load_overload(signature, context)


@cache
def _fingerprint(module: str) -> str:
    """Of a module's source, and of that of the modules whose functions it imports."""
    values = vars(sys.modules[module]).values()
    homes = {value.__module__ for value in values if is_jitted(value) or inspect.isfunction(value)}
    others = "".join(map(_fingerprint, sorted(home for home in homes - {module} if home.startswith("sbml_fsp."))))
    return hashlib.sha256(Path(inspect.getfile(sys.modules[module])).read_bytes() + others.encode()).hexdigest()


def _compiler(**options: object) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        compiled = numba.njit(error_model="numpy", nogil=True, **options)(function)
        with suppress(RuntimeError):  # if no folder is writable, every process compiles for itself
            compiled._cache = _Cache(function)
        return cast(F, compiled)

    return decorate


# Sums vectorize only if they may be reordered. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract"}

kernel = _compiler()
inlined_kernel = _compiler(inline="always")  # a call would count references to each array that it is given
vector_kernel = _compiler(fastmath=_REORDER)
parallel_kernel = _compiler(fastmath=_REORDER, parallel=True)


def also_in_kernels(function: F) -> F:
    """Leave a function as Python, and let kernels call it too."""
    return cast(F, numba.extending.register_jitable(function))


class _Compilations(event.Listener):  # type: ignore[misc]
    """Explains the long pauses that a new installation has, and measures them."""

    def __init__(self) -> None:
        self._announced = False
        self._depth, self._began, self._seconds = 0, 0.0, 0.0

    def on_start(self, compilation: Any) -> None:
        if not self._announced and compilation.data["dispatcher"].py_func.__module__.startswith("sbml_fsp."):
            self._announced = True
            print("sbml-fsp: compiling its kernels, which are then cached ...", file=sys.stderr, flush=True)
        self._began = self._began if self._depth else time.monotonic()
        self._depth += 1

    def on_end(self, compilation: Any) -> None:
        self._seconds += time.monotonic() - self._began if self._depth == 1 else 0.0
        self._depth -= 1

    def clock(self) -> float:
        """Seconds, which stand still during a compilation."""
        return (self._began if self._depth else time.monotonic()) - self._seconds


_compilations = _Compilations()
event.register("numba:compile", _compilations)
working_clock = _compilations.clock
