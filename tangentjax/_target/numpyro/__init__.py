"""NumPyro's distributions and programs. This is imported only once the user has imported NumPyro."""
