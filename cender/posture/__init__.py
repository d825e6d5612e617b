"""The front end of Nguyen et al. 2017: centrelines, and images straightened along them."""
