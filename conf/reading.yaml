# @package reading
# slices per volume, fly-back included, if the file or folder is one flat series of planes
slices: null
channels: null # channels in such a series; they alternate by plane, or by volume with axes=TCZYX
# which data set, variable, series or stage position to read; [red,green] reads two as channels
dataset: null
# if each channel has its own file: the words in which the paths differ, as [red,green]
channel_files: null
join: false # true reads the recordings in a folder or glob as successive parts of one
any_names: false # true reads files in natural order even if their names differ or skip numbers
volumes: null # read only this many volumes from the start, for example if acquisition was stopped
drop_first: 0 # fly-back slices to leave out at the start of each volume, in the order stored
drop_last: 0 # the same, at the end of each volume
# odd or even: the volumes (from 0) scanned backwards in z; they are flipped after dropping
reversed: none
# [[10,-1]]: volume 10 lacks a plane, and is left empty; [[10,-1,1]]: only in channel 1's file
slips: null
split: null # if two channels share each frame: left_right or top_bottom, optionally with _mirrored
