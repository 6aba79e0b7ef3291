"""Dependencies that are slow to import, and that most programs never use."""

import functools
import importlib
from types import ModuleType
from typing import Any

import jax


class LazyModule:
    """Stands for a module, and imports it when one of its attributes is first read.

    A quoted annotation that names it therefore still resolves in `typing.get_type_hints`.
    """

    def __init__(self, name: str):
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # `doctest` and `inspect` probe every global for such names
            raise AttributeError(attribute)
        return getattr(_imported(self._name), attribute)


@functools.cache
def _imported(name: str) -> ModuleType:
    # The first use is often inside `jit`, where the module's own constants would become tracers.
    with jax.core.eval_context():
        return importlib.import_module(name)
