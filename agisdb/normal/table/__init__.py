"""The transit table as an operator; ``udfs.transits`` describes what it holds."""
