"""The folders that cender writes and reads back: results, models, atlases and maps."""
