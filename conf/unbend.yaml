# @package unbend
frame_rate: null # of the behaviour movie, per second; null takes it from the centrelines
scan_share: 1.0 # of a volume's period, over which its stored slices are taken
flashes: false # set the two clocks by flashes of light that both cameras saw
delay: 0.0 # without flashes: seconds to add to the behaviour frames' times
longest_gap: 0.5 # seconds without a centreline that are bridged
span: null # [from, to] along the body from the nose; null is what is usually in view
width: 70.0 # of the straight image
shear: true # register each slice to the middle one
drift: true # shift each volume onto the first
