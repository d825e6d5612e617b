"""The default tracker: the recognizer, corrected by a model of this one animal."""
