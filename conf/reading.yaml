# @package reading
slices: null # in each volume of a file or folder that is one run of planes, fly-back included
channels: null # in such a run: they alternate plane by plane, or by the volume with axes=TCZYX
dataset: null # the data set, variable, series or stage position, in a file that has several; [red,green] if each is a channel
channel_files: null # [red,green]: each channel has its own file, whose path differs by these words
join: false # true: the recordings in a folder or glob are successive parts of one
any_names: false # true: take files in natural order even if their names differ or skip numbers
volumes: null # read only the first so many, as of an acquisition that was stopped
drop_first: 0 # fly-back slices to leave out at the start of each volume, in the order stored
drop_last: 0 # and at its end
reversed: none # or odd, even: the volumes, from 0, whose z runs backwards; flipped after dropping
slips: null # [[10,-1]]: volume 10 has one plane too few; it is left empty, and later ones are read in step; [[10,-1,1]]: only in the file of channel 1
split: null # two channels share each frame: left_right, top_bottom, or either with _mirrored
