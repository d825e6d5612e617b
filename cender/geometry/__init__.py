"""Assignment, boxes and midlines: plain array functions."""
