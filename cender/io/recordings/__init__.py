"""Readers of recordings: a module for each format, and those that put files together."""
