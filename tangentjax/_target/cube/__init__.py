"""A nested sampler's prior: a map from the unit cube."""
