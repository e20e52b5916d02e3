"""Local geometry: what the derivatives at one point say, with the ambient dimension removed."""
