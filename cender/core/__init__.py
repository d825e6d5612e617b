"""The types, settings base and errors that every other part shares."""
