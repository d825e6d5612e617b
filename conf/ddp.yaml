# @package ddp
processes: 1 # that share each training batch, each on its own GPU or on the CPU
