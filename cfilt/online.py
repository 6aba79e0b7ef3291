"""Filtering a live stream, one sample at a time, with pure functions over a state of fixed size."""

from cfilt._inference.online.state import State, init
from cfilt._inference.online.verbs import Update, forecast, set_inputs, stamp, step

__all__ = ["State", "Update", "forecast", "init", "set_inputs", "stamp", "step"]
