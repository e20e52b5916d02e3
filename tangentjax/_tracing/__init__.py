"""All that reads JAX's traced code: what a function computes, what it costs, and how to repair its derivatives."""
