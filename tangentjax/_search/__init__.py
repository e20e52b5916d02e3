"""Finds where the mass is: multistart optimisation, from several kinds of start."""
