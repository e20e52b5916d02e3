"""Data and noise, and the likelihood of a prediction."""
