"""The density that the Taylor charts give together."""
