"""Local optimisation, from many starts in lockstep."""
