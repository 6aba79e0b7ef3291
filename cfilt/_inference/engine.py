"""The parts that a scan runs on."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from cfilt._inference.coupling import Coupling
from cfilt._inference.crossing import Crosser, make_crosser
from cfilt._inference.gating import Gates, make_gates
from cfilt._inference.methods import AbstractMethod, is_parallel
from cfilt._inference.parallel import scan_in_parallel
from cfilt._inference.problem import Problem, make_problem
from cfilt._inference.readings import Reader, make_reader
from cfilt._model.model import Model
from cfilt._timeline.record import Record, working_precision


class Engine(NamedTuple):
    problem: Problem
    crosser: Crosser
    reader: Reader
    gates: Gates | None
    coupling: Coupling
    scan: Callable[..., tuple[Any, Any]]  # drives the step over the epochs, as `lax.scan` does


def make_engine(model: Model, record: Record, method: AbstractMethod) -> Engine:
    problem = make_problem(model, record, method, working_precision(model, record))
    crosser, reader = make_crosser(problem), make_reader(problem)
    parallel = is_parallel(method) and len(problem.timeline) > 1
    scan = functools.partial(scan_in_parallel, crosser, reader) if parallel else problem.scan
    return Engine(problem, crosser, reader, make_gates(problem), Coupling(), scan)
