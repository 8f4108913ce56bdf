"""Adds the accessor to xarray as soon as that is imported, without importing it."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def register_with_xarray() -> None:
    if "xarray" in sys.modules:
        importlib.import_module("xtc.accessor")
    else:
        sys.meta_path.insert(0, _AfterXarray())


class _AfterXarray:
    def find_spec(self, name: str, *where: Any) -> ModuleSpec | None:
        if name != "xarray":
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _AfterXarray))
        spec = next(filter(None, (finder.find_spec(name, *where) for finder in others)), None)
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == "xarray":
                    importlib.import_module("xtc.accessor")

            spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec
