"""What every example does around its subject: arguments, float64, the cache and the plot."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path

import jax
from matplotlib.figure import Figure

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # to run without installing cfilt

import logs


def run(main: Callable[[argparse.Namespace], Figure], *, data: str | None = None) -> None:
    """Call `main` and save its figure. `data` describes what `--data` reads, if there is one."""
    script = sys.modules[main.__module__]
    parser = argparse.ArgumentParser(description=script.__doc__)
    if data is not None:
        parser.add_argument("--data", type=Path, metavar="DIR", help=data)
    parser.add_argument("--seed", type=int, default=0, help="of whatever is drawn at random")
    output = f"{Path(script.__file__).stem}.png"
    parser.add_argument("--output", type=Path, default=output, help="the plot's file")
    arguments = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    keep_compiled_programs()
    try:
        figure = main(arguments)
    except logs.LogError as error:
        sys.exit(str(error))
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output, dpi=150)
    print(f"Saved the plot to {arguments.output}")


def keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, so that a second run compiles less."""
    if jax.config.jax_compilation_cache_dir is None:  # JAX reads JAX_COMPILATION_CACHE_DIR itself
        caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        jax.config.update("jax_compilation_cache_dir", os.path.join(caches, "cfilt"))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def announce(arguments: argparse.Namespace, subject: str) -> str:
    """Say whether the data are simulated or recorded, and return that as a title."""
    if arguments.data is None:
        print(f"A simulated {subject}. To read a recorded one, pass --data DIR.")
        return f"A simulated {subject}"
    print(f"A recorded {subject}, from {arguments.data}.")
    return f"A recorded {subject}"
