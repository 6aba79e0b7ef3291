"""The progress bars of `fit` and `monte_carlo`."""

from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import jax
from equinox.internal import unvmap_max
from jaxtyping import Array, Float, Int

from cfilt._model.coerce import import_extra
from cfilt._solvers.backend import on_host

_BAR_DELAY = 5.0  # the seconds after which a progress bar appears without being asked for


def with_bar(firsts: Any, total: Any, name: str, progress: bool | None) -> Iterator[Any]:
    """Yield the first run's index of each chunk, and advance a bar when the chunk is done."""
    unasked = progress is None and len(firsts) > 1 and find_spec("tqdm") is not None
    if not (progress or unasked) or jax.process_index() > 0:
        yield from firsts
        return
    tqdm = import_extra("tqdm.auto", "progress", f"{name}(progress=True)").tqdm
    with tqdm(total=int(total), desc=name, unit=" runs", delay=_BAR_DELAY * unasked) as bar:
        for first, end in zip(firsts, [*firsts[1:], total], strict=True):
            yield first
            bar.update(int(end - first))


class Progress:
    """A progress bar that compiled code can drive. Each run of a search opens a new bar.

    Under `vmap` it shows the member that has taken the most steps.
    """

    def __init__(self, name: str = "fit", *, maximizes: bool = True) -> None:
        self._open = import_extra("tqdm.auto", "progress", f"{name}(progress=True)").tqdm
        self._name, self._sign = name, -1 if maximizes else 1
        self._bar: Any = None

    def update(self, steps: Int[Array, ""], loss: Float[Array, ""]) -> None:
        if on_host(steps):
            self._show(steps, loss)
        else:
            jax.debug.callback(self._show, steps, loss)

    def close(self, steps: Int[Array, ""]) -> None:
        if on_host(steps):
            self._finish(steps)
        else:  # the argument makes the call wait for the loop
            jax.debug.callback(self._finish, unvmap_max(steps))

    def _show(self, steps: Any, loss: Any) -> None:
        if self._bar is None:
            self._bar = self._open(desc=self._name, unit=" steps")
        if int(steps) > self._bar.n:
            self._bar.set_postfix_str(f"objective {self._sign * float(loss):.4f}", refresh=False)
            self._bar.update(int(steps) - self._bar.n)

    def _finish(self, steps: Any) -> None:
        if self._bar is not None:
            self._bar.n = int(steps)
            self._bar.close()
            self._bar = None
