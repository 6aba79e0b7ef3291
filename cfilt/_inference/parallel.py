"""The filter by associative scan: first what each epoch starts from, then all the steps at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from cfilt._inference.crossing import Crosser
from cfilt._inference.readings import Reader
from cfilt._math.belief import Belief, predict
from cfilt._math.conditioning import condition, innovate
from cfilt._math.failures import NEEDS_THE_PAST, failure_if
from cfilt._math.pytrees import either
from cfilt._math.stretches import Stretch, joined, stretch_of
from cfilt._math.transition import Transition, move


def scan_in_parallel(
    crosser: Crosser, reader: Reader, advance: Callable[..., Any], start: Any, schedule: Any
) -> tuple[Any, Any]:
    gaps, samples = schedule[:2]

    def own_stretch(first: Bool[Array, ""], gap: Any, sample: Any) -> tuple[Stretch, Array]:
        transition = crosser.cross(gap, None).transition
        A, (mean, cov) = transition.dense(), move(start.belief.moments, transition)
        from_prior = Transition(jnp.zeros_like(A), mean, cov)
        plain = Transition(A, transition.shift, transition.noise)
        transition = either(first, from_prior, plain)
        return stretch_of(transition, reader.read(sample).clean)

    def informative(belief: Belief, gap: Any, sample: Any) -> Array:
        predicted = predict(belief, crosser.cross(gap, None).transition)
        reading = reader.read(sample).clean
        return ~jnp.isnan(condition(predicted, reading, innovate(predicted, reading)).standardized)

    firsts = jnp.arange(len(jax.tree.leaves(samples)[0])) == 0
    stretches, counted = jax.vmap(own_stretch)(firsts, gaps, samples)
    sofar = lax.associative_scan(jax.vmap(joined), stretches).transition
    starts = jax.tree.map(
        lambda prior, later: jnp.concatenate([prior[None], later[:-1]]),
        start.belief,
        Belief(sofar.shift, sofar.noise),
    )
    ends, (log_densities, failures, *rest) = jax.vmap(advance)(
        start._replace(belief=starts), schedule
    )
    missed = (jax.vmap(informative)(starts, gaps, samples) & ~counted).any(1)
    failures = jnp.maximum(failures, failure_if(missed, NEEDS_THE_PAST))
    return jax.tree.map(lambda part: part[-1], ends), (log_densities, failures, *rest)
