"""Calls of the model and of its derivatives, and their count."""
