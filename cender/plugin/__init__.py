"""The napari plugin: a reader, and a widget that opens the proofreading panel."""
