"""Readers of the formats that belong to one maker of microscopes or software."""
