"""The detection limits of all sources at once, and their completeness map."""
