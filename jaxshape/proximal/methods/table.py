"""From a method's name to its solver."""

from jaxshape.proximal.methods.base import Method
from jaxshape.proximal.methods.by_parts import ByParts
from jaxshape.proximal.methods.decomposition import Decomposition
from jaxshape.proximal.methods.dedicated import Dedicated
from jaxshape.proximal.methods.in_turn import InTurn
from jaxshape.proximal.methods.min_norm import MinNormPoint
from jaxshape.proximal.methods.parallel import Parallel
from jaxshape.proximal.methods.warm_flow import WarmFlow
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.mixed_sums import is_mixed_sum, other_terms
from jaxshape.set_functions.network import NetworkFunction
from jaxshape.set_functions.separable import Separable
from jaxshape.support import checks

METHODS: dict[str, Method] = {
    "min_norm_point": MinNormPoint(),
    "decomposition": Decomposition(),
}


def choose(
    F: SetFunction,
    weighted: bool,
    name: str = "auto",
    *,
    repeated: bool = False,
    rough: bool = False,
) -> Method:
    """The method of that name, or else the best one. `repeated` is for a run of close problems.

    `rough` is for a caller that gives some of them slack.
    """
    checks.require_choice("method", name, ("auto", "parallel", *METHODS))
    if isinstance(F, Separable):
        options = {"repeated": repeated, "rough": rough}
        return ByParts(tuple(choose(G, weighted, name, **options) for G in F.examples()))
    # Functions of cardinality add little to the work that the other terms of a sum need.
    core = other_terms(F) if is_mixed_sum(F) else F
    if name == "parallel":
        if not core.has_solver(False):
            raise ValueError(
                'method="parallel" needs a cut or a function of cardinality, or a sum of them, '
                f'not {type(core).__name__}. Use method="auto".'
            )
        return Parallel(choose(F, weighted))
    if name != "auto":
        return METHODS[name]
    if rough and not weighted and isinstance(F, NetworkFunction) and F.gains_from_rough_steps():
        return WarmFlow()
    if F.has_solver(weighted):
        return Dedicated()
    if core is not F and not weighted:
        return InTurn(choose(core, False, rough=rough))
    # Decomposition takes zero weights and is quick on families with a solver, but starts cold.
    starts_warm = repeated and not core.has_solver(False)
    return Decomposition() if weighted and not starts_warm else MinNormPoint()
