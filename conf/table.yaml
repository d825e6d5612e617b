# @package table
units: um # of x, y and z in a table of yours; or voxels
