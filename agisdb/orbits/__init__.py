"""What a source does beyond uniform motion: orbits, and all that can look like one.

A source's model is the five astrometric parameters and any of the ``terms``. ``model`` fits it to the means
of the source's transits, ``search`` finds one Keplerian orbit, ``choice`` decides among the explanations, and
``joint`` adds radial velocities. Nothing here knows of files or databases.
"""
