"""The atlas: importance sampling from a surrogate made of all the charts."""
