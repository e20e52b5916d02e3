"""A neural network as a surrogate."""
