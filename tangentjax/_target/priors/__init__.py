"""Priors, in working coordinates where they are tame."""
