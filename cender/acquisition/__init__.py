"""Checking how a recording was acquired, from its metadata and a sample of its pixels."""
