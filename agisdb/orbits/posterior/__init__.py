"""The posterior of one orbit of a source, and its evidence, by adaptive importance sampling."""
