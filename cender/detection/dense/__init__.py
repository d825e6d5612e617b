"""The default detector: one network pass over the animal, whose cells vote for centres."""
