# @package table
units: null # of a CSV's x, y, z: um, nm, mm or voxels; null is µm. A unit in a heading comes first
first_index: null # 0 or 1: where a CSV's volumes and voxels, or numbered label files, start
axes: null # of a label image, of the stack that Fiji's marks are in, or of napari's axis-0, axis-1, ..., such as TZYX
label_values: auto # in a label image: id, id_plus_1, or objects of one volume; auto knows cender's
checked_only: false # leave out what ZephIR or cender placed, and boxes that CeNDeR marks as outliers
heads: null # a folder of LabelMe head corrections, for tracker.frame=image_axes
