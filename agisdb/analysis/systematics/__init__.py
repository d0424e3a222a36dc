"""The errors of a catalogue that are correlated on the sky: their covariance, spectrum and harmonics."""
