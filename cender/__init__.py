"""cender."""
