"""The measurements. Each module lists its own in `PARTS`."""
