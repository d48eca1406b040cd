"""Registering the accessor as soon as xarray is imported, without being the one that imports it."""

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType


def import_after(trigger: str, follower: str) -> None:
    """Import the module `follower` once `trigger` has been imported, which may be now."""
    if trigger in sys.modules:
        importlib.import_module(follower)
    else:
        sys.meta_path.insert(0, _Watcher(trigger, follower))


class _Watcher:
    def __init__(self, trigger: str, follower: str) -> None:
        self._trigger, self._follower, self._searching = trigger, follower, False

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != self._trigger or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_follow(module: ModuleType) -> None:
                execute(module)
                importlib.import_module(self._follower)

            spec.loader.exec_module = execute_and_follow  # type: ignore[method-assign]
        return spec
