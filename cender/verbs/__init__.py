"""One module for each verb, for the command line and Python alike. Helpers start with _."""
