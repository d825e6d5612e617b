"""The Lightning machinery that the detector and the recognizer share."""
