# @package unbend
frame_rate: null # frames per second of the behaviour movie; null takes it from the centrelines
scan_share: 1.0 # share of a volume's period during which its stored slices are scanned
flashes: false # true synchronises the two cameras by flashes of light that both saw
delay: 0.0 # without flashes: seconds to add to the behaviour frames' times
longest_gap: 0.5 # gaps in the centrelines of up to this many seconds are bridged
span: null # [from, to] along the body, measured from the nose; null takes what is usually in view
width: 70.0 # width of the straightened image
shear: true # align the slices outwards from the middle one, to undo movement during the scan
drift: true # shift each volume onto the first, to undo drift
