"""From draws to weights, an evidence and a measured error."""
