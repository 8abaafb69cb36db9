"""Exact, differentiable, batched proxes of submodular penalties in JAX."""

import importlib
from types import ModuleType

from jaxshape.changes.change_points import change_points
from jaxshape.changes.result import ChangePoints
from jaxshape.clustering.convex_clustering import Clustering, convex_clustering
from jaxshape.denoising.denoise import Denoised, denoise
from jaxshape.proximal.gauge import dual_norm, lambda_max
from jaxshape.proximal.group_prox import GroupProxSolution, group_prox, solve_group_prox
from jaxshape.proximal.minimize import minimize
from jaxshape.proximal.path import Path, prox_path
from jaxshape.proximal.prox import ProxSolution, prox, solve_prox
from jaxshape.regression.choosing.cross_validation import CrossValidation
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.losses.tweedie import tweedie
from jaxshape.regression.model import Regression
from jaxshape.regression.path import KnotPath as _KnotPath
from jaxshape.regression.path import RegressionPath, regress_path
from jaxshape.regression.regress import regress
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.cardinality import (
    cardinality,
    median_deviation,
    pairwise,
    spread,
)
from jaxshape.set_functions.families.chain import chain
from jaxshape.set_functions.families.concatenation import concatenate
from jaxshape.set_functions.families.custom import set_function
from jaxshape.set_functions.families.cuts import cut, cut_from_adjacency
from jaxshape.set_functions.families.gaussian import log_det, mutual_information
from jaxshape.set_functions.families.grid import grid
from jaxshape.set_functions.families.hypergraph import hypergraph_cut
from jaxshape.set_functions.families.noisy_cut import noisy_cut
from jaxshape.set_functions.families.partial_minimum import partial_minimum
from jaxshape.set_functions.families.symmetrize import symmetrize
from jaxshape.set_functions.families.tile import tile
from jaxshape.set_functions.families.trace_power import trace_power
from jaxshape.set_functions.lovasz import greedy, lovasz
from jaxshape.support import compatibility as _compatibility
from jaxshape.support.serialization import exportable as _exportable
from jaxshape.support.status import Status
from jaxshape.theory.lattice import (
    Candidate,
    Lattice,
    lattice,
    lattice_candidate,
    level_set_penalty,
    same_lattice,
)
from jaxshape.theory.properties import (
    is_agglomerative,
    is_inseparable,
    is_submodular,
    submodularity_violation,
)
from jaxshape.theory.recovery import RecoveryConditions, recovery_bound, recovery_conditions
from jaxshape.theory.simulation import RecoveryProbability, recovery_probability
from jaxshape.theory.unit_ball import extreme_points, faces
from jaxshape.training.backlog import Backlog as _Backlog
from jaxshape.training.objective import Fit
from jaxshape.training.optimizers import proximal_adam, proximal_sgd, proximal_step
from jaxshape.training.proximal_gradient import fista, ista
from jaxshape.training.states import PeriodicProximalState as _PeriodicProximalState
from jaxshape.training.states import ProximalState
from jaxshape.training.subgradient import subgradient_descent
from jaxshape.training.ties import exact_params

__version__ = "0.1.0"
__all__ = [
    "Candidate",
    "ChangePoints",
    "Clustering",
    "CrossValidation",
    "Denoised",
    "Fit",
    "GroupProxSolution",
    "Lattice",
    "Loss",
    "Path",
    "ProxSolution",
    "ProximalState",
    "RecoveryConditions",
    "RecoveryProbability",
    "Regression",
    "RegressionPath",
    "SetFunction",
    "Status",
    "cardinality",
    "chain",
    "change_points",
    "concatenate",
    "convex_clustering",
    "cut",
    "cut_from_adjacency",
    "denoise",
    "dual_norm",
    "exact_params",
    "extreme_points",
    "faces",
    "fista",
    "greedy",
    "grid",
    "group_prox",
    "hypergraph_cut",
    "is_agglomerative",
    "is_inseparable",
    "is_submodular",
    "ista",
    "lambda_max",
    "lattice",
    "lattice_candidate",
    "level_set_penalty",
    "log_det",
    "lovasz",
    "median_deviation",
    "minimize",
    "mutual_information",
    "noisy_cut",
    "pairwise",
    "partial_minimum",
    "prox",
    "prox_path",
    "proximal_adam",
    "proximal_sgd",
    "proximal_step",
    "recovery_bound",
    "recovery_conditions",
    "recovery_probability",
    "regress",
    "regress_path",
    "same_lattice",
    "set_function",
    "solve_group_prox",
    "solve_prox",
    "spread",
    "subgradient_descent",
    "submodularity_violation",
    "symmetrize",
    "tile",
    "trace_power",
    "tweedie",
]

for _result in (
    Candidate,
    CrossValidation,
    Denoised,
    Fit,
    GroupProxSolution,
    Lattice,
    Path,
    ProxSolution,
    ProximalState,
    RecoveryConditions,
    RecoveryProbability,
    Regression,
    RegressionPath,
    _Backlog,
    _PeriodicProximalState,
    _KnotPath,
):
    _exportable(_result)
_compatibility.pickle_as_exported(__name__)
_compatibility.restore_moved_names()


def __getattr__(name: str) -> ModuleType:
    # These load on first use, since matplotlib and scikit-learn are optional.
    if name in ("estimators", "plot"):
        return importlib.import_module(f"jaxshape.{name}")
    raise AttributeError(f"module 'jaxshape' has no attribute {name!r}")
