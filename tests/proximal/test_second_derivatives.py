"""Second derivatives beyond those in the contracts: in each weight of F, and of other functions."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from tests.families import BALANCED, make


def moving(name):
    """A map from two numbers to a member of the family, each of which moves all its weights."""

    def member(*steps):
        source = np.random.default_rng(0)
        return make(
            name, lambda n: source.uniform(0.25, 1.5, n) + steps @ source.normal(size=(2, n))
        ).F

    members = member(0, 0), member(1e-3, 0), member(0, 1e-3)

    def at(t):
        def leaf(start, *ends):
            return start + sum(
                step * (end - start) / 1e-3 for step, end in zip(t, ends, strict=True)
            )

        return jax.tree.map(lambda *a: leaf(*a) if a[0].dtype == float else a[0], *members)

    return at


@pytest.mark.slow
@pytest.mark.parametrize("name", ["graph", "concave", "noisy_chain", "partial_minimum", "log_det"])
def test_reverse_over_reverse_matches_differences_of_the_gradient(name, rng):
    family = moving(name)
    z, dz, u = 2 * rng.normal(size=(3, 6))

    def total(x):
        t, z, lam = x
        F = family(t)
        values = js.lovasz(F, z) + js.minimize(F, z, lam)[1]
        if name in BALANCED:
            values += js.lambda_max(F, z) + js.dual_norm(F, z - z.mean())
        return values + jnp.vdot(js.prox(F, z, lam) + js.greedy(F, z), u)

    direction = rng.normal(size=2), dz, np.array(1.0)

    @jax.jit
    def probe(h):
        x = jax.tree.map(lambda x, d: x + h * d, (np.zeros(2), z, 0.2), direction)
        gradient, pull_back = jax.vjp(jax.grad(total), x)
        return gradient, pull_back(direction)[0]

    differences = jax.tree.map(lambda a, b: (a - b) / 2e-6, probe(1e-6)[0], probe(-1e-6)[0])
    chex.assert_trees_all_close(probe(0.0)[1], differences, rtol=0, atol=1e-6)


def test_a_partial_minimum_couples_its_weights_with_w():
    def penalty(weight, last):
        star = js.cut(4, [(0, 3), (1, 3), (2, 3)], weight)
        return js.lovasz(js.partial_minimum(star, 3), jnp.array([0, 2, last]))

    assert jax.grad(jax.grad(penalty, 1))(1.5, 7.0) == 1  # The penalty is weight·last.


def test_trace_power_has_second_derivatives_in_its_power_and_refuses_those_in_the_matrix():
    def value(scale, power):
        return js.trace_power(scale * np.diag([2.0, 3, 5]), power)([1, 0, 0])

    assert_allclose(jax.hessian(value, 1)(1.0, 0.5), 2**0.5 * np.log(2) ** 2)
    assert_allclose(jax.grad(jax.grad(value), 1)(1.0, 1.0), 2 * (1 + np.log(2)))
    with pytest.raises(TypeError, match="In K, the gradient of trace_power has no derivative"):
        jax.hessian(value)(1.0, 0.5)


def test_a_path_is_affine_between_its_knots():
    path = js.prox_path(js.chain(2), [0, 4])
    assert jax.hessian(lambda lam: path.at(lam)[0] ** 2)(0.5) == 2
