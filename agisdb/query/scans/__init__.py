"""Views that DuckDB reads partition by partition."""

from .choice import new_scan
from .partitioned import Partitioned, Request, julian_years

__all__ = ["Partitioned", "Request", "julian_years", "new_scan"]
