# @package _global_
format: nwb
nwb:
  description: null
