"""Active learning of one emulator, for a model that can be called only some hundreds of times."""
