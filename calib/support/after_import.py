"""Imports one module as soon as another has been, without waiting for that one to load."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any


def import_after(first: str, then: str) -> None:
    if first in sys.modules:
        import_module(then)
    else:
        sys.meta_path.insert(0, _Watcher(first, then))


class _Watcher:
    def __init__(self, first: str, then: str) -> None:
        self.first, self.then, self.is_searching = first, then, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != self.first or self.is_searching:
            return None
        self.is_searching = True
        try:
            spec = find_spec(name)
        finally:
            self.is_searching = False
        if spec and spec.loader:
            loader: Any = spec.loader
            execute = loader.exec_module

            def execute_both(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == self.first:
                    loader.exec_module = execute
                    import_module(self.then)

            loader.exec_module = execute_both
        return spec
