"""Other programs' labels and results, a module for each format (docs/labels.md)."""
