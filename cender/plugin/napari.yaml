name: cender
display_name: cender
categories: [Annotation, Segmentation]
contributions:
  commands:
    - id: cender.reader
      title: Read a whole-brain recording, or cender's results
      python_name: cender.plugin.reader:reader_for
    - id: cender.opener
      title: Proofread neurons
      python_name: cender.plugin.opener:Opener
  readers:
    - command: cender.reader
      accepts_directories: true
      filename_patterns: ["*results.yaml", "*.tif", "*.tiff", "*.btf", "*.nd2", "*.czi", "*.lif", "*.ims", "*.nrrd", "*.nhdr", "*.h5", "*.hdf5", "*.mat", "*.nwb", "*.zarr"]
  widgets:
    - command: cender.opener
      display_name: Proofread neurons
