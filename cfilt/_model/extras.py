"""Packages that cfilt can do without."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str, feature: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"{feature} needs {module.partition('.')[0]}, which comes with the extra "
            f"cfilt[{extra}]. In a clone of cfilt, run: pip install '.[{extra}]'"
        ) from None
