"""Traced values are found in the places where users keep them."""

import functools
from collections import OrderedDict

import equinox as eqx
import jax
import pytest

from cfilt._base.closures import lift_closures


class Plain:
    def __init__(self, q):
        self.q, self.itself = q, self

    def scale(self, x):
        return self.q * x


class Static(eqx.Module):
    function: object = eqx.field(static=True)

    def __call__(self, x):
        return self.function(x)


def in_a_dict(q):
    params = OrderedDict(q=[q])
    return lambda x: params["q"][0] * x


HOLDERS = {
    "closure": lambda q: lambda x: q * x,
    "default": lambda q: lambda x, q=q: q * x,
    "dict": in_a_dict,
    "partial": lambda q: functools.partial(lambda x, *, q: q * x, q=q),
    "method": lambda q: Plain(q).scale,
    "static field": lambda q: Static(lambda x: q * x),
    "jit": lambda q: jax.jit(lambda x: q * x),
    "grad": lambda q: jax.grad(lambda x: q * x**2 / 2),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_copy_has_the_new_value_and_the_original_keeps_its_own(holder):
    def both(q):
        function = HOLDERS[holder](q)
        (tracer,), restore = lift_closures(function)
        assert tracer is q
        return restore([5.0])(3.0), function(3.0)

    assert jax.jit(both)(2.0) == (15, 6)


def test_what_holds_no_tracer_is_not_copied():
    function = HOLDERS["method"](2.0)
    tracers, restore = lift_closures(function)
    assert not tracers
    assert restore([]) is function
