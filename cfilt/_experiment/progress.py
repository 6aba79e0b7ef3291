"""A progress bar that compiled code can drive."""

from typing import Any

import jax
from equinox.internal import unvmap_max
from jaxtyping import Array, Float, Int


class Progress:
    """It lives as long as the compiled program, and opens a new bar for each run of it.

    Under `vmap` it shows the member that has taken the most steps.
    """

    def __init__(self) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError:
            raise ImportError(
                "fit(progress=True) needs tqdm. Install it with: pip install 'cfilt[progress]'"
            ) from None
        self._open = tqdm
        self._bar: Any = None

    def update(self, steps: Int[Array, ""], loss: Float[Array, ""]) -> None:
        jax.debug.callback(self._show, steps, loss)

    def close(self, steps: Int[Array, ""]) -> None:
        # The argument makes the call wait for the loop.
        jax.debug.callback(self._finish, unvmap_max(steps))

    def _show(self, steps: Any, loss: Any) -> None:
        if self._bar is None:
            self._bar = self._open(desc="fit", unit=" steps")
        if int(steps) > self._bar.n:
            self._bar.set_postfix_str(f"objective {-float(loss):.4f}", refresh=False)
            self._bar.update(int(steps) - self._bar.n)

    def _finish(self, steps: Any) -> None:
        if self._bar is not None:
            self._bar.n = int(steps)
            self._bar.close()
            self._bar = None
