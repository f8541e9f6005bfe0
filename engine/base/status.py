"""How a fit ended, and the kinds of warning that it can carry."""

from enum import IntFlag, StrEnum, auto


class Status(StrEnum):
    """From the best to the worst. An array of statuses holds their places in this order."""

    OK = "ok"
    NOT_CONVERGED = "not_converged"
    FAILED = "failed"

    def __repr__(self) -> str:
        return repr(self.value)


OK, NOT_CONVERGED, FAILED = range(len(Status))


class Flag(IntFlag):
    """Stores keep these bits, so a new one goes last."""

    UNDETERMINED = auto()  # the data do not determine a parameter, or limit it on one side only
    ON_BOUND = auto()
    ALTERNATIVES = auto()  # another optimum fits about as well
    UNSTABLE_RIVAL = auto()  # an optimum that cannot be simulated fits better
    DOUBTFUL_SEARCH = auto()  # a better optimum may exist
    ON_CORNER = auto()  # an estimated time lies on a sampling time
    WEAK_NOISE = auto()  # the data show too little of their noise
    BIASED = auto()  # a basis, a prior or a lopsided posterior moves an estimate
    DOUBTFUL_DATA = auto()  # in a campaign: reading its data set gave a warning
