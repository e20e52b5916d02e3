"""Chains from anywhere: a small reader for each library makes a `Source`, which is matched to the target."""
