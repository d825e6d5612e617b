"""The napari window of `cender view`."""
