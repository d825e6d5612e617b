"""A simulated crawling worm under a microscope, with known truth."""
