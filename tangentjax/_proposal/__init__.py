"""The importance proposal, and how it learns."""
