"""Where `Results` that were pickled with release 0.6.0 look for their class."""

from cender.core.results import Results

__all__ = ["Results"]
