"""The Python in the README and the docs runs, each page from top to bottom."""

import sys
from types import ModuleType

import jax
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from support.running import ROOT, python_blocks

SETTINGS = [  # those that a page changes
    "jax_enable_x64",
    "jax_compilation_cache_dir",
    "jax_persistent_cache_min_compile_time_secs",
]
PAGES = [
    pytest.param(ROOT / "README.md", id="README.md"),
    *(
        pytest.param(page, id=f"docs/{page.name}", marks=pytest.mark.slow)
        for page in sorted(ROOT.glob("docs/*.md"))
        # model/test_structural.py and base/test_jax_tools.py run these two, and check them.
        if page.name not in ("time-series.md", "saving.md")
    ),
]


@pytest.fixture
def namespace(tmp_path, monkeypatch):
    """What a reader starts with: an empty module, an empty folder, and JAX in float32."""
    module = ModuleType("page")
    monkeypatch.setitem(sys.modules, module.__name__, module)  # where dataclasses look for it
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("HOME", str(tmp_path))
    before = {name: jax.config.values[name] for name in SETTINGS}
    jax.config.update("jax_enable_x64", False)
    yield vars(module)
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


@pytest.mark.parametrize("page", PAGES)
def test_python_blocks_run(page, namespace):
    for code in python_blocks(page):
        exec(compile(code, page, "exec"), namespace)
