# @package ddp
processes: 1 # that train together, each on its own GPU or on the CPU
