"""`cender benchmark`: the published tables and our comparisons."""
