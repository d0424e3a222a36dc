"""The robust weights: the excess attitude noise, and when the weights are renewed and frozen."""
