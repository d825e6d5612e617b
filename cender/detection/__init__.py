"""Finding the nuclei in a volume. Every detector follows the protocol in `base`."""
