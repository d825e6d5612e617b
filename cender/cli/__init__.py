"""The cender command."""
