"""What the user gave, opened and checked: recordings, tables, edits, atlases and names."""
