"""Running long work in steps that can be resumed, in this process or on a Dask cluster."""
