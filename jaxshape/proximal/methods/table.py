"""From a method's name to its solver."""

from jaxshape import checks
from jaxshape.proximal.methods.base import Method
from jaxshape.proximal.methods.decomposition import Decomposition
from jaxshape.proximal.methods.dedicated import Dedicated
from jaxshape.proximal.methods.min_norm import MinNormPoint
from jaxshape.proximal.methods.parallel import Parallel
from jaxshape.set_functions.base import SetFunction

METHODS: dict[str, Method] = {
    "min_norm_point": MinNormPoint(),
    "decomposition": Decomposition(),
}


def choose(F: SetFunction, weighted: bool, name: str = "auto", *, repeated: bool = False) -> Method:
    """The method of that name, or else the best one. `repeated` is for a run of close problems."""
    checks.require_choice("method", name, ("auto", "parallel", *METHODS))
    if name == "parallel":
        if not F.has_solver(False):
            raise ValueError(
                'method="parallel" needs a cut or a function of cardinality, not '
                f'{type(F).__name__}. Use method="auto".'
            )
        return Parallel(choose(F, weighted))
    if name != "auto":
        return METHODS[name]
    if F.has_solver(weighted):
        return Dedicated()
    # Decomposition takes zero weights and is quick on families with a solver, but starts cold.
    starts_warm = repeated and not F.has_solver(False)
    return Decomposition() if weighted and not starts_warm else MinNormPoint()
