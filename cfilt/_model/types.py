"""The types of the public arguments. `help()` shows each by its name."""

import datetime
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from jax import Array
from typing_extensions import TypeAliasType

from cfilt._base.times import Times


class SupportsArray(Protocol):
    """What NumPy can convert, such as a column of pandas."""

    def __array__(self) -> np.ndarray: ...


# One number, which may be traced.
ScalarLike = TypeAliasType("ScalarLike", float | np.number | np.ndarray | Array)
# A number, or a regular array of numbers.
ArrayLike = TypeAliasType("ArrayLike", "ScalarLike | SupportsArray | Sequence[ArrayLike]")
# A pandas Series or DataFrame. pandas is optional, so its types cannot be named here.
Table = TypeAliasType("Table", SupportsArray)
# A number, a date, a duration, or what `online.stamp` returns.
TimeLike = TypeAliasType(
    "TimeLike",
    ScalarLike | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64 | Times,
)
# One time, or a one-dimensional array of them.
TimesLike = TypeAliasType("TimesLike", TimeLike | SupportsArray | Sequence[TimeLike])
# The name of a unit, such as "ms", or its length.
TimeUnit = TypeAliasType("TimeUnit", str | datetime.timedelta | np.timedelta64)


class SupportsFrequency(Protocol):
    """An offset of pandas."""

    @property
    def freqstr(self) -> str: ...


# A map's step: a number, a duration, or a frequency of pandas such as "MS".
StepLike = TypeAliasType(
    "StepLike", float | str | SupportsFrequency | datetime.timedelta | np.timedelta64
)
# Times in a result. They are numbers, NumPy's dates or those of pandas, as they were given.
TimesAsGiven = TypeAliasType("TimesAsGiven", np.ndarray | Array | SupportsArray)
FunctionOfTime = TypeAliasType("FunctionOfTime", Callable[[Array], ArrayLike])
# A matrix or a vector of a model, which is constant or a function of `t`.
CoefficientLike = TypeAliasType("CoefficientLike", ArrayLike | FunctionOfTime)
# Of `t` and `s`.
CovarianceFunction = TypeAliasType("CovarianceFunction", Callable[[Array, Array], ArrayLike])
# Of `t` and `x`, and of `u` and `args` if it has parameters with those names.
FunctionOfState = TypeAliasType("FunctionOfState", Callable[..., ArrayLike])
# An array, or a dict or another pytree of arrays. A list counts as one array.
Args = TypeAliasType("Args", ArrayLike | Mapping[str, Any] | tuple)
FunctionOfArgs = TypeAliasType("FunctionOfArgs", Callable[[Any], ArrayLike])
# The name of a table's column, or a list of names.
Columns = TypeAliasType("Columns", Hashable | list[Hashable])
# The `L` of nonlinear dynamics, which may depend on the state.
NoiseGain = TypeAliasType("NoiseGain", CoefficientLike | FunctionOfState)
# Of `t`, `x` and `u`, which is None in a call without inputs.
DynamicsFunction = TypeAliasType("DynamicsFunction", Callable[..., ArrayLike])
