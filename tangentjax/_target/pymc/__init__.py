"""PyMC models, as NumPyro programs."""
