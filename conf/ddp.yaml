# @package ddp
processes: 1 # number of processes that train together, each on its own GPU or on the CPU
