"""Checks on four CPU devices, which `test_meshes.py` runs in a process of their own.

python -m tests.mesh_cases batch:chain:auto,explicit training:adam:manual
"""

import contextlib
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AbstractMesh, AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxshape as js

SIZE = 12
DATA = np.random.default_rng(0).normal(size=(8, SIZE))
COLLECTIVES = re.compile("all-gather|all-reduce|all-to-all|collective-permute")


def with_gradient(F, **options):
    def loss(z):
        w = js.prox(F, z.reshape(F.shape), 0.3, **options)
        return jnp.sum(jnp.sin(w)), w

    return jax.grad(loss, has_aux=True)


def solver(name):
    chain = js.chain(SIZE)
    return {
        "chain": with_gradient(chain),
        "float32": lambda z: with_gradient(chain)(z.astype(jnp.float32)),
        "robust": with_gradient(js.noisy_cut(chain, 1.0)),
        "cardinality": with_gradient(js.pairwise(SIZE)),
        "grid": with_gradient(js.grid((3, 4)), sample_weight=np.arange(1.0, 13).reshape(3, 4)),
        "generic": with_gradient(chain, method="min_norm_point"),
        "parallel": with_gradient(chain, method="parallel"),
        # XLA never finished compiling this one while the shards' code had source lines.
        "certificate": lambda z: js.solve_prox(chain, z, 0.3, sample_weight=1 + z * z, l1=0.1),
        "vectors": jax.grad(lambda z: js.group_prox(js.chain(6), z.reshape(6, 2), 0.5)[0, 0]),
        "denoise": lambda z: js.denoise(chain, z),
        "minimize": lambda z: (js.minimize(chain, z, 0.3), js.lambda_max(chain, z)),
    }[name]


@contextlib.contextmanager
def mesh_for(mode):
    """A mode is auto, explicit or manual, with +set for `jax.set_mesh`."""
    kind = AxisType.Auto if "auto" in mode else AxisType.Explicit
    mesh = jax.make_mesh((2, 2), ("x", "y"), axis_types=(kind, kind))
    with jax.set_mesh(mesh) if "+set" in mode else contextlib.nullcontext():
        yield mesh


def assert_close(found, expected):
    def compare(a, b):
        tolerance = 1e-5 if a.dtype == np.float32 else 1e-11
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance, equal_nan=False)

    jax.tree.map(compare, found, expected)


def batch(name, modes):
    """With +nested, two maps take an axis each. With +eager, there is no `jit`."""
    solve = solver(name)
    alone = jax.jit(solve)
    expected = jax.tree.map(lambda *rows: np.stack(rows), *map(alone, DATA))
    for mode in modes:
        run, shape, spec = jax.vmap(solve), (8,), P("y")
        if "+nested" in mode:
            run, shape, spec = jax.vmap(run), (4, 2), P("y", "x")
        with mesh_for(mode) as mesh:
            z = jax.device_put(DATA.reshape(*shape, SIZE), NamedSharding(mesh, spec))
            if "manual" in mode:
                run = jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec)
            if "+eager" not in mode:
                run = jax.jit(run).lower(z).compile()
                assert not COLLECTIVES.search(run.as_text()), (name, mode)
            found = run(z)
        first = jax.tree.leaves(found)[0]
        assert first.sharding.is_equivalent_to(z.sharding, first.ndim), (name, mode)
        flat = jax.tree.map(lambda a, b: np.asarray(a).reshape(b.shape), found, expected)
        assert_close(flat, expected)


def reshaped(_, modes):
    """XLA splits these batches over parts of one axis, and unevenly."""
    solve = jax.vmap(solver("chain"))
    mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))
    z = jax.device_put(DATA, NamedSharding(mesh, P("x")))
    for run in lambda z: jax.vmap(solve)(z.reshape(2, 4, SIZE)), lambda z: solve(z[:7]):
        assert_close(jax.jit(run)(z), jax.jit(run)(DATA))


def shared_gradient(_, modes):
    """The gradient for what all problems share is summed over the devices exactly once."""

    def loss(shared, z):
        lam, weights = shared
        return jnp.sum(jnp.sin(js.prox(js.chain(SIZE, weights), z, lam)))

    shared = jnp.asarray(0.3), jnp.linspace(0.5, 1, SIZE - 1)
    alone = jax.jit(jax.grad(loss))
    expected = jax.tree.map(lambda *rows: sum(rows), *(alone(shared, z) for z in DATA))
    for mode in modes:
        with mesh_for(mode) as mesh:
            losses = jax.vmap(loss, (None, 0))
            if "manual" in mode:
                losses = jax.shard_map(losses, mesh=mesh, in_specs=(P(), P("x")), out_specs=P("x"))
            z = jax.device_put(DATA, NamedSharding(mesh, P("x")))
            gradient = jax.grad(lambda *args, losses=losses: losses(*args).sum())
            run = jax.jit(gradient).lower(shared, z).compile()
            assert "all-gather" not in run.as_text(), mode
            assert_close(run(shared, z), expected)


def training(name, modes):
    """One leaf is replicated and one sharded. Under `shard_map` the data is sharded instead."""
    optimizer = {"adam": js.proximal_adam, "sgd": js.proximal_sgd}[name](0.1, js.chain(SIZE), 0.5)
    start = {"whole": DATA[0], "split": DATA[1].reshape(2, 6)}

    def train(params, data, total=lambda loss: loss):
        def loss(params):
            first, second = params["whole"] - data, params["split"] - data[:, :1, None]
            return total(jnp.sum(first**2) + jnp.sum(second**2)) / len(DATA)

        def step(_, carry):
            updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        return js.exact_params(*jax.lax.fori_loop(0, 5, step, (params, optimizer.init(params))))

    expected = jax.jit(train)(start, DATA)
    assert 1 < np.unique(expected["split"]).size < SIZE
    for mode in modes:
        with mesh_for(mode) as mesh:
            run, specs = train, {"whole": P(), "split": P(None, "y")}
            if "manual" in mode:
                specs = {"whole": P(), "split": P()}
                run = jax.shard_map(
                    lambda *args: train(*args, lambda loss: jax.lax.psum(loss, "x")),
                    mesh=mesh,
                    in_specs=(P(), P("x")),
                    out_specs=P(),
                )
            params = {k: jax.device_put(start[k], NamedSharding(mesh, specs[k])) for k in start}
            found = jax.jit(run)(params, jax.device_put(DATA, NamedSharding(mesh, P("x"))))
        assert_close(found, expected)
        for key, leaf in found.items():
            assert leaf.sharding.is_equivalent_to(params[key].sharding, leaf.ndim), (mode, key)


def vector(_, modes):
    """One sharded image, in eager calls."""
    F, image = js.grid((2, 6)), DATA[0].reshape(2, 6)
    expected = js.prox(F, image, 0.3)
    for mode in modes:
        with mesh_for(mode) as mesh:
            z = jax.device_put(image, NamedSharding(mesh, P(None, "y")))
            w = js.prox(F, z, 0.3)
            assert_close((w, js.denoise(F, z, 0.3).signal), (expected, expected))
        assert "auto" in mode or w.sharding.is_equivalent_to(z.sharding, 2)


def exported(_, modes):
    """A saved program of a sharded batch."""
    F = js.chain(SIZE)
    smooth = jax.jit(jax.vmap(lambda z: js.prox(F, z, 0.3)))
    expected = smooth(DATA)
    for mode in modes:
        with mesh_for(mode) as mesh:
            z = jax.device_put(DATA, NamedSharding(mesh, P("x")))
            saved = jax.export.export(smooth)(z).serialize()
            assert_close(jax.export.deserialize(saved).call(z), expected)


def abstract(name, modes):
    """A program that is exported for a mesh without devices, and then run on a real one."""
    solve = solver(name)
    expected = jax.tree.map(lambda *rows: np.stack(rows), *map(jax.jit(solve), DATA))
    leaves = jax.jit(jax.vmap(lambda z: jax.tree.leaves(solve(z))))
    for mode in modes:
        with mesh_for(mode) as mesh:
            z = jax.device_put(DATA, NamedSharding(mesh, P("x")))
        plan = AbstractMesh(mesh.axis_sizes, mesh.axis_names, mesh.axis_types)
        shape = jax.ShapeDtypeStruct(z.shape, z.dtype, sharding=NamedSharding(plan, P("x")))
        with jax.sharding.use_abstract_mesh(plan) if "+set" in mode else contextlib.nullcontext():
            saved = jax.export.export(leaves)(shape).serialize()
            assert leaves.trace(shape).lower(lowering_platforms=("tpu",)).as_text()
        with mesh_for(mode):
            assert_close(jax.export.deserialize(saved).call(z), jax.tree.leaves(expected))


def some_devices(_, modes):
    """A mesh of two devices out of order, which are not the first two."""
    solve = jax.vmap(solver("chain"))
    mesh = jax.sharding.Mesh(np.array(jax.devices())[[3, 1]], ("x",))
    z = jax.device_put(DATA, NamedSharding(mesh, P("x")))
    run = jax.jit(solve).lower(z).compile()
    assert not COLLECTIVES.search(run.as_text())
    assert_close(run(z), jax.jit(solve)(DATA))


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    for case in sys.argv[1:]:
        check, name, modes = case.split(":")
        globals()[check](name, modes.split(","))
