"""Exact, differentiable, batched proxes of submodular penalties in JAX."""

from jaxshape.proximal.minimize import dual_norm, lambda_max, minimize
from jaxshape.proximal.prox import ProxSolution, prox, solve_prox
from jaxshape.set_functions.algebra import symmetrize
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.cardinality import cardinality, median_deviation, pairwise, spread
from jaxshape.set_functions.chain import chain
from jaxshape.set_functions.custom import set_function
from jaxshape.set_functions.cuts import cut, cut_from_adjacency
from jaxshape.set_functions.gaussian import log_det, mutual_information
from jaxshape.set_functions.grid import grid
from jaxshape.set_functions.hypergraph import hypergraph_cut
from jaxshape.set_functions.lovasz import greedy, lovasz
from jaxshape.set_functions.noisy_cut import noisy_cut
from jaxshape.status import Status
