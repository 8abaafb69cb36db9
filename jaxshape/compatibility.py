"""What keeps the pickles of earlier releases opening.

A pickle names each class and function by the module that held it. So a module that is gone comes
back as an empty one, and each name that has moved is put back where it was.
"""

import importlib
import sys
from types import ModuleType

# old module: {module today: names, as `old=new` where they differ}
MOVED = {
    "kernels.residual_graph": {"kernels.flows.edges": "Edges"},
    "learning.cross_validation": {"learning.models.choosing.cross_validation": "CrossValidation"},
    "learning.denoise": {"learning.signals.denoise": "Denoised denoise"},
    "learning.models.cross_validation": {
        "learning.models.choosing.cross_validation": "CrossValidation"
    },
    "learning.objective": {"learning.training.objective": "Fit"},
    "learning.optimizers": {
        "learning.training.optimizers": "ProximalState proximal_adam proximal_sgd proximal_step",
        "learning.training.ties": "exact_params",
    },
    "learning.proximal_gradient": {"learning.training.proximal_gradient": "fista ista"},
    "learning.regression": {
        "learning.models.model": "Regression",
        "learning.models.regression": "regress",
    },
    "learning.subgradient": {"learning.training.subgradient": "subgradient_descent"},
    "proximal.minimize": {"proximal.gauge": "dual_norm lambda_max"},
    "set_functions.algebra": {
        "set_functions.base": "Scaled Sum",
        "set_functions.families.symmetrize": "Symmetrized symmetrize",
    },
    "set_functions.base": {"set_functions.protocols": "Lineup=MergeOrder"},
    "set_functions.cardinality": {
        "set_functions.families.cardinality": (
            "Cardinality cardinality median_deviation pairwise spread"
        )
    },
    "set_functions.chain": {"set_functions.families.chain": "Chain chain"},
    "set_functions.custom": {"set_functions.families.custom": "Custom set_function"},
    "set_functions.cuts": {"set_functions.families.cuts": "cut cut_from_adjacency"},
    "set_functions.gaussian": {
        "set_functions.families.gaussian": "LogDet log_det mutual_information"
    },
    "set_functions.grid": {"set_functions.families.grid": "Grid PaddedGrid grid"},
    "set_functions.hypergraph": {"set_functions.families.hypergraph": "Hypergraph hypergraph_cut"},
    "set_functions.noisy_cut": {
        "set_functions.families.noisy_cut": "NoisyChain NoisyCut noisy_cut"
    },
    "set_functions.partial_minimum": {
        "set_functions.families.partial_minimum": "PartialMinimum partial_minimum"
    },
    "set_functions.protocols": {"set_functions.base": "Summable"},
    "set_functions.symmetrize": {"set_functions.families.symmetrize": "Symmetrized symmetrize"},
    "set_functions.trace_power": {"set_functions.families.trace_power": "TracePower trace_power"},
}


def restore_moved_names() -> None:
    """Call this once the package's own modules are loaded."""
    for old, homes in MOVED.items():
        module = sys.modules.setdefault(f"jaxshape.{old}", ModuleType(f"jaxshape.{old}"))
        for home, names in homes.items():
            source = importlib.import_module(f"jaxshape.{home}")
            for name in names.split():
                then, _, now = name.partition("=")
                setattr(module, then, getattr(source, now or then))
