name: custom
_target_: null # your subclass of cender.nn.Detector; any further keys are its arguments
