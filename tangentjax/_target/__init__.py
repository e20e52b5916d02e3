"""The target as the user states it, and its flat form that the later stages use."""
