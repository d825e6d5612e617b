"""The methods of Skuhersky et al. 2022 (doi:10.1186/s12859-022-04738-3), and its baselines."""
