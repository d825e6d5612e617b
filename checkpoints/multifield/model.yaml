format_version: 3
cender_version: 0.6.0
preset: default
detector:
  design:
    network: compact
    width: 32
    pixel: 0.4
    slab: 1.6
    scaling: background
    peaks: {of: curvature, smoothing: 0.48, level: 3.5, most_per_slice: 500}
    anchors: [2.7]
    field_pixels: 15
    fields:
    - width: 6.0
      depths: [-3.0, -1.5, 0.0, 1.5, 3.0]
      relative: true
    - width: 11.6
      depths: [-3.0, 0.0, 3.0]
      relative: true
    - width: 34.0
      depths: [0.0]
      relative: false
  threshold: 0.45
  validation: {f1_held_out: 0.9044}
