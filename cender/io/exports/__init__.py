"""A module for each format of `export`, with `plan_files` and `write` (docs/export.md)."""
