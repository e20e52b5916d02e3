"""Where the atlas gets its charts and its components."""
