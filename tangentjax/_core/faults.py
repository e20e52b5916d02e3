"""The faults that depend on values, as bits of a status."""

import enum


class Fault(enum.IntFlag):
    """Saved files hold these numbers, so a member never changes its value."""

    BAD_DATA = 1 << 0
    BAD_SIGMA = 1 << 1
    BAD_COV = 1 << 2
    BAD_BOUNDS = 1 << 3
    INIT_OUTSIDE = 1 << 4
    INIT_NOT_FINITE = 1 << 5
    BASE_OUTSIDE = 1 << 6
    BASE_NOT_FINITE = 1 << 7
    NO_WEIGHT = 1 << 8
    BAD_COUNTS = 1 << 9
    NO_DERIVATIVES = 1 << 10
    NO_DENSITY = 1 << 11
    LARGE_ERROR = 1 << 12
    LOW_ESS = 1 << 13
    HEAVY_TAIL = 1 << 14
    FOREIGN_BASE = 1 << 15
    NOT_CONVERGED = 1 << 16
    ROUNDING = 1 << 17
    UNDEFINED_REGION = 1 << 18
    NOT_SPREAD = 1 << 19
    IMPROPER = 1 << 20
    UNREACHED = 1 << 21
    SEARCH_UNFINISHED = 1 << 22
    SPIKE = 1 << 23
    MODE_MISSED = 1 << 24
    CAPPED = 1 << 25
    DIGITS_LOST = 1 << 26
    PRIOR_MASS = 1 << 27
    RARE_TAIL = 1 << 28
    IMPRECISE = 1 << 29
    DIVERGED = 1 << 30


FATAL = (1 << 12) - 1 | int(Fault.DIGITS_LOST)
