format_version: 2
cender_version: 0.1.0
preset: default
detector:
  design:
    network: compact
    width: 32
    pixel: 0.3
    scaling: background
    peaks: {of: curvature, smoothing: 0.48, level: 3.5, most_per_slice: 500}
    anchors: [2.7]
    field_pixels: 15
    fields:
    - width: 4.5
      depths: [-3.0, -1.5, 0.0, 1.5, 3.0]
      relative: true
    - width: 8.7
      depths: [-1.5, 0.0, 1.5]
      relative: true
    - width: 25.5
      depths: [0.0]
      relative: false
  threshold: 0.45
  validation: {f1_2d: 0.9003}
