"""The user's own tracker, which `tracker._target_` names."""
