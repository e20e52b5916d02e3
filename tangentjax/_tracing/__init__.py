"""All that reads JAX's traced code: what a function computes and costs, and its derivatives' repair."""
