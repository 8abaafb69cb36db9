"""What cross-validation needs of the folds' fits at each lam, however they are made."""

import abc
from typing import Generic, NamedTuple, TypeVar

from jaxshape.support.arrays import Numbers

State = TypeVar("State")


class FoldFits(NamedTuple):
    """Those at one lam."""

    held_out: Numbers  # each fold's part in the held-out loss
    statuses: Numbers
    w: Numbers  # the fit on all rows


class Floor(NamedTuple):
    """How low the held-out loss can go."""

    perfect: Numbers  # each fold's part in it, for a perfect fit
    negligible: Numbers  # a gain that is none


class FoldFitter(abc.ABC, Generic[State]):
    """Fits each fold down a grid of lam. `State` is what one lam hands to the next."""

    @abc.abstractmethod
    def begin(self, finds_tops: bool) -> tuple[State, Numbers | None]:
        """The first state and, if asked, the least lam at which each fold's fit is flat."""

    @abc.abstractmethod
    def advance(self, state: State, lam: Numbers) -> tuple[State, FoldFits]: ...

    @abc.abstractmethod
    def floor(self, eps: float) -> Floor:
        """For results that will be rounded by `eps`."""

    @abc.abstractmethod
    def unexplained_loss(self, state: State, lam: Numbers, is_needed: Numbers) -> Numbers:
        """How much a smaller lam could still lower the loss on all rows, or 0 if it is not needed.

        Scores can stay level for decades, and fall again when columns of a smaller scale come in,
        or the difference of two that are much alike.
        """
