"""The real restrained head: its model-labelled reference, and what the parts do with it."""
