"""Following neurons in the pixels, for any tracker that reads the images."""
