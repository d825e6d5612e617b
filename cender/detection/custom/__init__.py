"""The user's own detector, which `detector._target_` names."""
