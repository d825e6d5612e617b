# @package cluster
workers: null # start this many Dask worker processes here, each with one GPU if there are any
address: null # or use the workers of this Dask scheduler, such as tcp://node1:8786
