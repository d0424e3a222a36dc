"""The calibration effects and global parameters of a database, and their blocks."""
