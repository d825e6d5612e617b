"""The stages in order, with their configuration and their model and results folders."""
