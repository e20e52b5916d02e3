"""Models that worker processes import."""

import os

import numpy as np


def where_and_who(parameters):
    if parameters["rate"] < 0:
        raise ArithmeticError("the solver diverged")
    return np.array([parameters["size"].sum() * parameters["rate"], os.getpid()])


def squares_or_dies(theta):
    if theta[0] < 0:
        os._exit(1)
    return theta**2
