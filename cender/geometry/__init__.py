"""Array functions for matching, boxes, curves and registration."""
