"""The parts that a scan runs on."""

from typing import NamedTuple

from cfilt._inference.coupling import Coupling
from cfilt._inference.crossing import Crosser, make_crosser
from cfilt._inference.gating import Gates, make_gates
from cfilt._inference.methods import AbstractMethod
from cfilt._inference.problem import Problem, make_problem
from cfilt._inference.readings import Reader, make_reader
from cfilt._model.model import Model
from cfilt._timeline.record import Record, working_precision


class Engine(NamedTuple):
    problem: Problem
    crosser: Crosser
    reader: Reader
    gates: Gates | None
    coupling: Coupling = Coupling()


def make_engine(model: Model, record: Record, method: AbstractMethod) -> Engine:
    problem = make_problem(model, record, method, working_precision(model, record))
    return Engine(problem, make_crosser(problem), make_reader(problem), make_gates(problem))
