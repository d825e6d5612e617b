"""Stage 1: find the head in a volume and build its axes."""
