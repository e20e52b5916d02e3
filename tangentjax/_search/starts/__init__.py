"""The kinds of start, one a file, and what they share."""
