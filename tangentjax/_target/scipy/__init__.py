"""SciPy's distributions as priors."""
