# @package table
units: null # units of a CSV's x, y, z: um (null), nm, mm or voxels; a unit in a column heading wins
first_index: null # whether a CSV's volumes and voxels, or numbered label files, count from 0 or 1
axes: null # order of the axes, such as TZYX, for a label image or for points from Fiji or napari
# a label image holds id, id_plus_1 or objects (no ids); auto is objects, unless cender wrote it
label_values: auto
# true drops what ZephIR or cender placed, and boxes that CeNDeR marks as outliers
checked_only: false
heads: null # a folder of LabelMe head corrections, for tracker.frame=image_axes
