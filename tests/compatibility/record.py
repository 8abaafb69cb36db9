"""Record what a release offers and stores: `python record.py NAME`, with that release installed.

It writes NAME.pickle, with objects and what they gave, NAME.json, with the signatures, and
NAME_places.txt, with the names under which pickles hold classes and functions.
"""

import functools
import inspect
import io
import json
import operator
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxshape as js
from jaxshape import estimators

Z = np.array([4.0, 0, 3, 1])
X = np.array(
    [[1.0, 0, 2, 1], [0, 1, 1, 3], [2, 2, 0, 1], [1, 3, 1, 0], [0, 0, 1, 2], [3, 1, 2, 2]] * 2
)
Y = np.array([1.0, 0, 1, 0, 0, 1, 0, 1, 0, 1, 1, 1])
POINTS = np.r_[X[:6], X[:6] + 9]


def set_functions():
    arcs, K = js.cut(4, [(0, 1), (2, 1), (3, 0)], [1, 2, 0.5], directed=True), np.eye(4) + 0.5
    return {
        "chain": js.chain(4, [1, 2, 0.5]),
        "grid": js.grid((2, 2)),
        "cut": arcs,
        "hypergraph": js.hypergraph_cut(4, [[0, 1, 3], [2, 3]]),
        "noisy chain": js.noisy_cut(js.chain(4), 0.7),
        "noisy cut": js.noisy_cut(arcs, 0.7),
        "cardinality": js.pairwise(4),
        "sum of cuts": js.chain(4) + arcs,
        "mixed sum": js.chain(4) + js.spread(4),
        "log_det": js.log_det(K),
        "mutual_information": js.mutual_information(K),
        "symmetrized": js.symmetrize(arcs),
        "callable": js.set_function(4, operator.matmul, Z),
    }


def optimizers():
    F = {"w": js.chain(4), "b": None}
    return {
        "step": js.proximal_step(0.1, F, 0.5),
        "sgd": js.proximal_sgd(0.1, F, 0.5, momentum=0.5),
        "adam": js.proximal_adam(0.1, F, 0.5),
    }


def update(optimizer, state=None):
    params = {"w": Z, "b": np.ones(2)}
    gradients = jax.tree.map(lambda leaf: leaf - 2, params)
    return optimizer.update(gradients, optimizer.init(params) if state is None else state, params)


def results():
    F, pattern = js.chain(4), [0, 0, 1, 1]
    return {
        "solution": js.solve_prox(F, Z, 0.75),
        "chain path": js.prox_path(F, Z),
        "pairwise path": js.prox_path(js.pairwise(4), Z),
        "denoised": js.denoise(F, Z, 0.75, robust=True),
        "fit": js.fista(lambda w: jnp.sum((w - Z) ** 2) / 2, F, Z, 0.75),
        "squared": js.regress(F, X, Y, folds=2),
        "logistic": js.regress(F, X, 2 * Y - 1, 0.1, loss="logistic"),
        "lattice": js.lattice(F, pattern),
        "candidate": js.lattice_candidate(F, js.lattice(F, pattern), Z, 0.75),
        "conditions": js.recovery_conditions(F, pattern),
        "probability": js.recovery_probability(jax.random.key(0), F, pattern, 0.25, 0.1, 100),
        "status": js.Status.STALLED,
        "partial": functools.partial(js.denoise, F, lam=0.75),
    }


def second_set_functions():
    hidden = js.cut(6, [(0, 4), (1, 4), (2, 5), (3, 5), (4, 5)], [1, 2, 1, 0.5, 1])
    return {
        "partial minimum": js.partial_minimum(hidden, 4),
        "trace power": js.trace_power(np.eye(4) + 0.5, 0.5),
        "symmetrized trace power": js.symmetrize(js.trace_power(np.eye(4) + 0.5, 0.5)),
        "scaled": 2 * js.log_det(np.eye(4) + 0.5),
        "hard edge": js.chain(4, [1, np.inf, 0.5]),
        "cut and cardinality": js.grid((2, 2)) + js.pairwise(4),
    }


def second_models():
    F = js.chain(4)
    return {
        "poisson": js.regress(F, X, 3 * Y, 0.1, loss="poisson"),
        "words": js.regress(F, X, np.where(Y > 0, "yes", "no"), 0.1, loss="logistic"),
        "tasks": js.regress(js.grid((4, 2)), X, np.c_[Y, Y[::-1]], lams=[1, 0.1], folds=2),
        "table": js.regress(F, pd.DataFrame(X, columns=list("abcd")), Y, 0.1, intercept=False),
    }


def second_results():
    F, series = js.chain(4), np.repeat([0.0, 5.0], 20) + np.sin(np.arange(40) ** 2)
    return {
        "group solution": js.solve_group_prox(F, X[:4], 0.75),
        "channels": js.denoise(F, X[:4], 0.75, channel_axis=-1),
        "regression path": js.regress_path(F, X, Y, [1, 0.1]),
        "clustering": js.convex_clustering(POINTS, 2),
        "change points": js.change_points(series),
        "changes in channels": js.change_points(np.c_[series, -series[::-1]], trend=True),
    }


def fitted_estimators():
    return {
        "regressor": estimators.ShapeRegressor(cv=2).fit(X, Y),
        "counts": estimators.ShapeRegressor(js.chain(4), 0.1, loss="poisson").fit(X, 3 * Y),
        "targets": estimators.ShapeRegressor(js.chain, 0.1).fit(X, np.c_[Y, Y[::-1]]),
        "classifier": estimators.ShapeClassifier(lam=0.1).fit(X, np.where(Y > 0, "yes", "no")),
        "clusterer": estimators.ConvexClustering(2).fit(POINTS),
    }


def second_uses(stored):
    """`uses`, for what only format 2 and later hold."""
    found = {}
    for name, model in stored["models"].items():
        found[name] = jax.tree.leaves(model), model.predict(X), model.decision_function(X)
    for name, result in stored["second results"].items():
        fields = ("indices", "times", "signal", "outliers", "sigma", "penalty", "trend")
        is_tuple = isinstance(result, tuple)
        found[name] = list(result) if is_tuple else [getattr(result, field) for field in fields]
        assert repr(result)
    for name, fitted in stored["estimators"].items():
        attributes = {key: value for key, value in vars(fitted).items() if key.endswith("_")}
        found[name] = [attributes, [] if name == "clusterer" else fitted.predict(X)]
        assert repr(fitted)  # It reads every parameter, those added since too.
    return jax.tree.leaves(found)


def policies():
    """A table with a column of each kind, and its claims."""
    rng, rows = np.random.default_rng(0), 120
    table = pd.DataFrame(
        {
            "age": np.where(rng.random(rows) < 0.1, np.nan, rng.uniform(18, 80, rows)),
            "zone": rng.choice(list("abcd"), rows),
            "size": pd.Categorical(rng.choice(list("SML"), rows), list("SML"), ordered=True),
            "month": rng.integers(1, 5, rows),
            "power": rng.normal(size=rows),
            "district": rng.choice(list("xyz"), rows),
        }
    )
    return table, rng.poisson(np.exp(0.3 * table["power"] + (table["zone"] > "b")))


def factor_models():
    table, claims = policies()
    penalties = {
        "size": "increasing",
        "month": "cycle",
        "power": "linear",
        "district": [("x", "y"), ("y", "z")],
    }
    amounts = estimators.FactorRegressor(penalties, 0.02, loss=js.tweedie(1.5), bins=4, refit=True)
    counts = estimators.FactorRegressor(penalties, loss="poisson", bins=4, cv=2, rule="1se")
    return {
        "amounts": amounts.fit(table, claims),
        "counts": counts.fit(table, claims, offset=np.full(len(table), -0.5)),
        "array": estimators.FactorRegressor(lam=0.1).fit(X, Y),
        "two classes": estimators.FactorClassifier(lam=0.02, bins=4).fit(table, claims > 1),
        "three classes": estimators.FactorClassifier(lam=0.02, bins=4).fit(
            table, claims.clip(0, 2)
        ),
    }


def third_set_functions():
    return {
        "concatenated cuts": js.concatenate([js.chain(2), js.cut(2, [(0, 1)], directed=True)]),
        "concatenation": js.concatenate([js.chain(1), js.pairwise(3)]),
    }


def periodic_optimizers():
    F = {"w": js.chain(4), "b": None}
    return {
        "step": js.proximal_step(0.1, F, 0.5, every=2),
        "sgd": js.proximal_sgd(0.1, F, 0.5, momentum=0.5, l1=0.1, every=2),
        "adam": js.proximal_adam(0.1, F, 0.5, l1=0.1, bounds=(0.5, None), every=2),
    }


def third_objects():
    days = np.arange(84)
    series = 5.0 * (days >= 40) + np.sin(2 * np.pi * days / 7) + 0.3 * np.sin(days**2)
    dated = pd.Series(series, pd.date_range("2020-01-01", periods=days.size))
    states = {name: update(optimizer)[1] for name, optimizer in periodic_optimizers().items()}
    return {
        "factor models": factor_models(),
        "exact path": js.regress_path(js.chain(4), X, Y, "knots"),
        "change points": js.change_points(dated, period=7),
        "losses": [js.tweedie(power) for power in (1, 1.5, 2)],
        "gamma": js.regress(js.chain(4), X, 1 + Y, loss="gamma", folds=2, rule="1se"),
        "states": states,
        "leaves of states": {name: numpy_leaves(state) for name, state in states.items()},
    }


def numpy_leaves(tree):
    return [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]


def continued(optimizer, state, leaves):
    """The next step from a pickled state, and from the same state saved as leaves."""
    template = jax.tree.structure(optimizer.init({"w": Z, "b": np.ones(2)}))
    restored = jax.tree.unflatten(template, leaves)
    return [jax.tree.leaves(update(optimizer, start)) for start in (state, restored)]


def third_uses(stored):
    """`uses`, for what only format 3 and later hold."""
    found = {}
    for name, model in stored["factor models"].items():
        rows = X if name == "array" else policies()[0]
        predict = getattr(model, "predict_proba", model.predict)
        summary = model.summary().to_dict("list")
        summary["levels"] = repr(summary["levels"])
        found[name] = predict(rows), summary, repr(model.effects_), model.intercept_, model.lam_
        found[name] += (model.cv_,)
        assert repr(model)
    path, changes, gamma = (stored[name] for name in ("exact path", "change points", "gamma"))
    found["exact path"] = list(path), path.at(0.05), path.intercept_at(0.05)
    table = changes.table()[["start", "start_low", "start_high", "first_low", "mean"]]
    found["changes"] = changes.intervals, changes.season, changes.model, table.to_csv()
    assert repr(changes)
    found["losses"] = [
        loss == js.tweedie(p) for loss, p in zip(stored["losses"], (1, 1.5, 2), strict=True)
    ]
    found["gamma"] = jax.tree.leaves(gamma), gamma.predict(X), gamma.cv_errors
    for name, optimizer in periodic_optimizers().items():
        found[name] = continued(optimizer, stored["states"][name], stored["leaves of states"][name])
    return jax.tree.leaves(found)


def uses(stored):
    """What a program might ask of the stored objects."""
    found = {
        name: (js.lovasz(F, Z.reshape(F.shape)), (2 * F + F)(Z.reshape(F.shape) > 2))
        for name, F in stored["set functions"].items()
    }
    for name, F in stored["set functions"].items():
        if name in ("chain", "grid", "cardinality", "noisy chain"):
            found[name] += (js.prox(F, Z.reshape(F.shape), 0.25),)
    kept = stored["results"]
    for name in "chain path", "pairwise path":
        found[name] = kept[name].at(0.3), kept[name].labels(0.3), kept[name].linkage()
    for name in "squared", "logistic":
        found[name] = kept[name].predict(X), kept[name].decision_function(X), kept[name].converged
    found["partial"] = kept["partial"](Z).signal
    found["leaves"] = {n: jax.tree.leaves(r) for n, r in kept.items() if n != "partial"}
    for name, optimizer in optimizers().items():
        found[name] = continued(optimizer, stored["states"][name], stored["leaves of states"][name])
    if "estimators" in stored:
        found["second"] = second_uses(stored)
    if "third" in stored:
        found["third"] = third_uses(stored["third"])
    return jax.tree.map(np.asarray, found)


def methods(prefix, owner):
    names = ["value", "is_valid", "marginals", "has_solver", "solve", "blocks", "at", "labels"]
    names += ["linkage", "fit", "predict", "predict_proba", "decision_function", "score", "summary"]
    return {f"{prefix}.{name}": getattr(owner, name) for name in names if hasattr(owner, name)}


def signatures():
    """The parameters of each public function and class, as (name, kind, default)."""
    named = {name: getattr(js, name) for name in js.__all__ if name != "Status"}
    named |= {f"plot.{name}": getattr(js.plot, name) for name in js.plot.__all__}
    named |= {f"estimators.{name}": getattr(estimators, name) for name in estimators.__all__}
    for owner in js.SetFunction, js.Regression, js.Path:
        named |= methods(owner.__name__, owner)
    for name in estimators.__all__:
        named |= methods(f"estimators.{name}", getattr(estimators, name))
    return {
        name: [
            f"{p.name} {p.kind.name} {'' if p.default is p.empty else repr(p.default)}".strip()
            for p in inspect.signature(value).parameters.values()
            if not (p.name.startswith("_") and p.default is not p.empty)
        ]
        for name, value in named.items()
    }


def places(stored):
    """The module and the name of each public function, and of each class that a pickle may hold."""
    found = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    def descendants(cls):
        return [cls, *(kind for child in cls.__subclasses__() for kind in descendants(child))]

    public = [getattr(home, name) for home in (js.plot, estimators) for name in home.__all__]
    loss = type(js.tweedie(2)).__base__
    classes = descendants(js.SetFunction) + descendants(loss)
    Reader(io.BytesIO(pickle.dumps((stored, public, classes)))).load()
    return sorted(f"{module} {name}\n" for module, name in found if module.startswith("jaxshape"))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    states = {name: update(optimizer)[1] for name, optimizer in optimizers().items()}
    stored = {
        "set functions": set_functions() | second_set_functions() | third_set_functions(),
        "results": results(),
        "second results": second_results(),
        "models": second_models(),
        "estimators": fitted_estimators(),
        "states": states,
        "leaves of states": {name: numpy_leaves(state) for name, state in states.items()},
        "third": third_objects(),
        "public names": {name: getattr(js, name) for name in js.__all__},
    }
    target = Path(__file__).with_name(sys.argv[1])
    target.with_suffix(".pickle").write_bytes(pickle.dumps((stored, uses(stored))))
    lines = (f"{json.dumps(name)}: {json.dumps(row)}" for name, row in signatures().items())
    target.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    target.with_name(f"{target.name}_places.txt").write_text("".join(places(stored)))
