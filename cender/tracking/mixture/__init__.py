"""A Gaussian mixture refitted from volume to volume (Toyoshima et al. 2016)."""
