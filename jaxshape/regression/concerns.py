"""From the statuses of fits to the warnings that they call for. Traced ones call for none."""

import numpy as np

from jaxshape.regression.choosing.sweep import LamChoice
from jaxshape.regression.solving.problem import RegressionProblem, Separation, Solution
from jaxshape.regression.solving.separation import runs_along_a_valley
from jaxshape.support import arrays
from jaxshape.support.arrays import Numbers
from jaxshape.support.checks import is_known
from jaxshape.support.status import Status


def concerns_of_fit(
    problem: RegressionProblem, separation: Separation, found: Solution, choice: LamChoice | None
) -> list[str]:
    if is_known(separation.is_found):
        return [f"regress stopped with DIVERGED. {_no_minimum(problem)}"]
    concerns = []
    status = found.status
    place = f"after {found.steps} steps"
    if choice is not None:
        concerns += _concerns_of_choice(problem, found, choice)
        # The final fit may have converged although none of the search's did.
        if is_known((status == 0) & choice.is_used.any()):
            status = choice.status
            place = "at every lam of the grid"
    if is_known(status != 0):
        name = Status(int(status)).name
        concerns.append(f"regress stopped with {name} {place}. {_advice(problem, found.w)}")
    return concerns


def concerns_of_path(
    problem: RegressionProblem, is_separated: Numbers, fits: Solution
) -> list[str]:
    is_short = fits.status != 0
    if not is_known(is_short.any()):
        return []
    first = fits.w[is_short.argmax()]
    cause = _no_minimum(problem) if is_separated.any() else _advice(problem, first)
    count = f"{np.sum(is_short)} of {is_short.size}"
    return [f"regress_path stopped short at {count} values of lam. {cause}"]


def _concerns_of_choice(
    problem: RegressionProblem, found: Solution, choice: LamChoice
) -> list[str]:
    concerns = []
    if is_known(~choice.is_used.all()):
        concerns.append(
            f"Cross-validation left out {(~choice.is_used).sum()} of {choice.is_used.size} folds, "
            "whose training rows have no minimum because of separation. Pass lam, or l1 > 0."
        )
    if is_known(choice.is_cut_short & (choice.status == 0)):
        concerns.append(
            f"Cross-validation chose lam = {choice.lam:.3g}, but a better one may lie beyond "
            f"the end of the grid that it could fit. {_advice(problem, found.w)}"
        )
    return concerns


def _no_minimum(problem: RegressionProblem) -> str:
    return (
        f"No minimum exists, because of separation of {problem.data.loss.separates} along a "
        "direction that the penalty leaves free. Pass l1 > 0."
    )


def _advice(problem: RegressionProblem, w: Numbers) -> str:
    if arrays.is_concrete((problem, w)) and runs_along_a_valley(problem.data, problem.penalty, w):
        return (
            "X has nearly constant row sums, over all columns or over those that F joins, as "
            "rounded proportions do. Their rounding then decides the common level of the "
            "coefficients. Rescale the rows so that the sums are exact, or pass l1 > 0."
        )
    return "Raise max_steps or lam."
