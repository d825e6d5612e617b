"""The network that names a head's nuclei together with the atlas, and its training."""
