# @package cluster
workers: null # number of Dask worker processes to start here, each with one GPU if there are any
address: null # or the address of a running Dask scheduler, such as tcp://node1:8786
