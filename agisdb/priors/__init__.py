"""An earlier catalogue as observations of the sources (Michalik et al. 2014, A&A 571, A85)."""
