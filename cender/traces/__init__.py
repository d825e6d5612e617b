"""Activity traces from the two channels."""
