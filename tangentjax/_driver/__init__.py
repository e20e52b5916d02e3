"""The phases of a run of the atlas, and what it buys next."""
