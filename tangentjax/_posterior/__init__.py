"""Weighted samples, their statistics and their diagnostics."""
