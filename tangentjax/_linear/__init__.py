"""Parameters that enter linearly, with normal priors and normal noise, are integrated out exactly."""
