"""The base chain: made here, or read from another sampler."""
