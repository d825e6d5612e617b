# cender benchmark config=examples/new_tracker.yaml out=bench
# cender track input=points.csv config=examples/new_tracker.yaml out=tracked
tracker:
  _target_: new_tracker.FeatureMatcher
  temperature: 1.0
