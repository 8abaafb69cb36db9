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
    "learning.cross_validation": {"learning.models.cross_validation": "CrossValidation"},
    "learning.denoise": {"learning.signals.denoise": "Denoised denoise"},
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
        "set_functions.symmetrize": "Symmetrized symmetrize",
    },
    "set_functions.base": {"set_functions.protocols": "Lineup=MergeOrder"},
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
