"""What stands in for the model: Taylor charts, and emulators that learn from true values."""
