"""The method of Chua (2020)."""
