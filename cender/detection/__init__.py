"""Stages 2 and 3: find regions in each slice and merge them into neurons."""
