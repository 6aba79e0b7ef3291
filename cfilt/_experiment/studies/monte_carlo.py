"""`monte_carlo`: how good a filter is, over many simulated runs."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from cfilt._experiment.drawing.simulate import Truth, plan_simulation
from cfilt._experiment.progress import with_bar
from cfilt._experiment.studies.chunks import Totals, mesh_of, run_chunks
from cfilt._experiment.studies.study import Study, study_of
from cfilt._experiment.studies.trial import Data, Trial
from cfilt._inference.banks.members import admit_either
from cfilt._inference.estimate import Estimate
from cfilt._inference.methods import AbstractMethod
from cfilt._math.times import is_traced
from cfilt._model.arrays import as_count, as_probability, require_kind
from cfilt._model.bank import Bank, first_of
from cfilt._model.model import Model, state_size
from cfilt._model.status import thrown

_CHUNKS_PER_CALL = 64
_NUMBERS_PER_CHUNK = {"cpu": 2**16}  # what stays in cache; any other device gets far more
_FEWEST = 8  # runs on one device, which share the work on the covariances
_MOST_RUNS = 2**30


def monte_carlo(
    key: PRNGKeyArray,
    model: Model | Bank,
    times: Mapping[str, Any],
    *,
    runs: int,
    truth: Model | Bank | None = None,
    method: AbstractMethod | None = None,
    smooth: bool = False,
    at: Any = None,
    inputs: Any = None,
    window: Mapping[str, Any] | None = None,
    max_jumps: int | None = None,
    corrupt: Callable[[PRNGKeyArray, Data], Data] | None = None,
    estimator: Callable[[Truth, Data], Estimate] | None = None,
    reduce: Callable[[Truth, Estimate], PyTree] | None = None,
    confidence: float = 0.95,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    throw: bool = True,
) -> Study:
    """Simulate and filter many times, and average the errors. Memory does not grow with `runs`.

    Args:
        key: A JAX random key. It alone decides the result, whatever the chunks and devices.
        model: What the filter believes.
        times: As in `simulate`; so are `at`, `inputs`, `window` and `max_jumps`.
        runs: How many.
        truth: What is simulated; by default `model`. It must have the same states.
        method: As in `filter`.
        smooth: Judge the smoother.
        corrupt: From a key and one run's data to the data that the filter gets: for anomalies and
            dropouts. It must keep the stamps.
        estimator: From one run's truth and data to an `Estimate`, in place of the filter.
        reduce: From one run's truth and estimate to any arrays, which are averaged as `.reduced`.
        confidence: That of `.bounds`.
        chunk_size: How many runs are in memory at once, on all the devices together.
        devices: Share the runs among these, such as `jax.devices()`.
        progress: Show a bar. By default a long study does, if tqdm is installed. Under `jit`
            there is none.
        throw: Raise if a run fails. If false, it is counted in `.failed` and left out.
    """
    for name, given in {"corrupt": corrupt, "estimator": estimator, "reduce": reduce}.items():
        require_kind(given, Callable | None, name, "a function")
    if estimator is not None and (smooth or method is not None):
        raise ValueError("estimator clashes with method and smooth, whose place it takes.")
    if as_count(runs, "runs") > _MOST_RUNS:
        raise ValueError(f"runs is {runs:,}, and the limit is {_MOST_RUNS:,}. Use several keys.")
    confidence, mesh = as_probability(confidence, "confidence"), mesh_of(devices)
    source = model if truth is None else truth
    simulation = plan_simulation(source, times, at, inputs, window, None, max_jumps)
    record, method = admit_either(model, simulation.blank, method, at=at, inputs=inputs)
    options = corrupt, estimator, reduce, bool(smooth), mesh is None
    trial = Trial(simulation, model, record, method, *options)

    size = _chunk_size(trial, chunk_size, int(runs), 1 if mesh is None else mesh.size)
    chunks, count = math.ceil(runs / size), np.asarray(runs, np.int32)
    # The new array is traced inside any `jit`, also one that closes over all the arguments.
    if is_traced((key, trial, jnp.zeros(()))):
        totals = run_chunks(trial, key, np.zeros_like(count), count, chunks, size, mesh)
    else:
        chunks = min(chunks, _CHUNKS_PER_CALL)
        firsts = np.arange(0, runs, chunks * size, dtype=np.int32)
        parts = (
            jax.block_until_ready(run_chunks(trial, key, first[...], count, chunks, size, mesh))
            for first in with_bar(firsts, count, "monte_carlo", progress)
        )
        totals = functools.reduce(_joined, parts)
    study = study_of(totals, int(runs), confidence)
    if throw and not is_traced(study) and not np.asarray(study.status.ok):
        thrown(None, study.status._prefixed(f"{int(study.failed):,} of {runs:,}: "))
    return thrown(study, study.status) if throw else study


_joined = jax.jit(Totals.joined)


def _chunk_size(trial: Trial, stated: int | None, runs: int, devices: int) -> int:
    """A multiple of the number of devices."""
    if stated is None:
        model, record = trial.model, trial.record
        members, model = len(model) if isinstance(model, Bank) else 1, first_of(model)
        rows = sum(len(series.values) for series in record.data.values()) + len(record.at or ())
        budget = _NUMBERS_PER_CHUNK.get(jax.default_backend(), 2**26)
        stated = devices * max(budget // (members * state_size(model) * max(rows, 1)), _FEWEST)
        stated = math.ceil(runs / math.ceil(runs / stated))
    return devices * math.ceil(min(as_count(stated, "chunk_size"), runs) / devices)
