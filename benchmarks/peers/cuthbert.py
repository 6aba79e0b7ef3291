"""cuthbert's square-root filter, sequential and jitted."""

import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.gaussian import kalman

from benchmarks.problems import Problem
from benchmarks.timing import Call, compiled


def filter(problem: Problem) -> Call:
    """Its first sample comes one step after the prior."""

    def moments(matrices, values):
        F, Q, H, R, mean, cov = matrices
        Q, R, cov = map(jnp.linalg.cholesky, (Q, R, cov))
        peer = kalman.build_filter(
            mean, cov, lambda _: (F, jnp.zeros(len(F)), Q), lambda y: (H, jnp.zeros(len(H)), R, y)
        )
        states = cuthbert.filter(peer, values, peer.init_prepare())
        return states.mean[1:], jax.vmap(lambda root: root @ root.T)(states.chol_cov[1:])

    return compiled(moments, problem.matrices, problem.values)
