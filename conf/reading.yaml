# @package reading
slices: null # in each volume of a file that is one run of planes
