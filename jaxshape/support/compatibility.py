"""What keeps pickles opening when code moves.

A pickle names each class and function by its module. The public ones are therefore given the name
of their package, which will not change. Earlier releases used the names of files, so a module that
is gone comes back as an empty one that knows where its names live today.
"""

import importlib
import sys
from types import ModuleType

# old module: the names that pickles took from it, which `jaxshape` exports
EXPORTED = {
    "learning.cross_validation": "CrossValidation",
    "learning.denoise": "Denoised denoise",
    "learning.losses.base": "Loss",
    "learning.losses.tweedie": "tweedie",
    "learning.models.choosing.cross_validation": "CrossValidation",
    "learning.models.cross_validation": "CrossValidation",
    "learning.models.model": "Regression",
    "learning.models.path": "RegressionPath regress_path",
    "learning.models.regression": "regress",
    "learning.objective": "Fit",
    "learning.optimizers": "ProximalState exact_params proximal_adam proximal_sgd proximal_step",
    "learning.proximal_gradient": "fista ista",
    "learning.regression": "Regression regress",
    "learning.signals.changes.change_points": "ChangePoints change_points",
    "learning.signals.clustering": "Clustering convex_clustering",
    "learning.signals.denoise": "Denoised denoise",
    "learning.subgradient": "subgradient_descent",
    "learning.training.objective": "Fit",
    "learning.training.optimizers": "ProximalState proximal_adam proximal_sgd proximal_step",
    "learning.training.proximal_gradient": "fista ista",
    "learning.training.subgradient": "subgradient_descent",
    "learning.training.ties": "exact_params",
    "proximal.minimize": "dual_norm lambda_max",
    "set_functions.algebra": "symmetrize",
    "set_functions.cardinality": "cardinality median_deviation pairwise spread",
    "set_functions.chain": "chain",
    "set_functions.custom": "set_function",
    "set_functions.cuts": "cut cut_from_adjacency",
    "set_functions.gaussian": "log_det mutual_information",
    "set_functions.grid": "grid",
    "set_functions.hypergraph": "hypergraph_cut",
    "set_functions.noisy_cut": "noisy_cut",
    "set_functions.partial_minimum": "partial_minimum",
    "set_functions.symmetrize": "symmetrize",
    "set_functions.trace_power": "trace_power",
    "status": "Status",
}
# old module: {module today: the private classes, as `old=new` where their names differ}
MOVED = {
    "kernels.residual_graph": {"kernels.flows.edges": "Edges"},
    "learning.losses.gamma": {"regression.losses.gamma": "Gamma"},
    "learning.losses.logistic": {"regression.losses.logistic": "Logistic"},
    "learning.losses.poisson": {"regression.losses.poisson": "Poisson"},
    "learning.losses.squared": {"regression.losses.squared": "Squared"},
    "learning.losses.tweedie": {"regression.losses.tweedie": "Tweedie"},
    "learning.models.path": {"regression.path": "KnotPath"},
    "learning.tables.effects": {"factors.effects": "ColumnEffects TableEffects"},
    "learning.tables.terms": {"factors.terms": "Factor Slope"},
    "learning.training.backlog": {"training.backlog": "Backlog"},
    "learning.training.optimizers": {"training.states": "PeriodicProximalState"},
    "set_functions.algebra": {
        "set_functions.base": "Scaled Sum",
        "set_functions.families.symmetrize": "Symmetrized",
    },
    "set_functions.base": {"set_functions.protocols": "Lineup=MergeOrder"},
    "set_functions.cardinality": {"set_functions.families.cardinality": "Cardinality"},
    "set_functions.chain": {"set_functions.families.chain": "Chain"},
    "set_functions.custom": {"set_functions.families.custom": "Custom"},
    "set_functions.gaussian": {"set_functions.families.gaussian": "LogDet"},
    "set_functions.grid": {"set_functions.families.grid": "Grid PaddedGrid"},
    "set_functions.hypergraph": {"set_functions.families.hypergraph": "Hypergraph"},
    "set_functions.noisy_cut": {"set_functions.families.noisy_cut": "NoisyChain NoisyCut"},
    "set_functions.partial_minimum": {"set_functions.families.partial_minimum": "PartialMinimum"},
    "set_functions.protocols": {"set_functions.base": "Summable"},
    "set_functions.symmetrize": {"set_functions.families.symmetrize": "Symmetrized"},
    "set_functions.trace_power": {"set_functions.families.trace_power": "TracePower"},
}


def pickle_as_exported(package: str) -> None:
    """Give all that a package exports the package's own name in pickles."""
    module = sys.modules[package]
    for name in module.__all__:
        getattr(module, name).__module__ = package


def restore_moved_names() -> None:
    """Call this once the package's own modules are loaded."""
    for old in EXPORTED.keys() | MOVED.keys():
        homes = {name: ("jaxshape", name) for name in EXPORTED.get(old, "").split()}
        for home, names in MOVED.get(old, {}).items():
            for name in names.split():
                then, _, now = name.partition("=")
                homes[then] = f"jaxshape.{home}", now or then
        _forward(_module(f"jaxshape.{old}"), homes)


def _module(name: str) -> ModuleType:
    """The loaded module of this name, or else a new, empty one that its parent holds."""
    if name not in sys.modules:
        parent, _, child = name.rpartition(".")
        sys.modules[name] = ModuleType(name)
        setattr(_module(parent), child, sys.modules[name])
    return sys.modules[name]


def _forward(module: ModuleType, homes: dict[str, tuple[str, str]]) -> None:
    """Names are looked up on use, since importing the package need not load all of their homes."""

    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        home, today = homes[name]
        return getattr(importlib.import_module(home), today)

    vars(module)["__getattr__"] = find
