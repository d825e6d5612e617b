"""The trackers that learn nothing, each from a paper of its own."""
