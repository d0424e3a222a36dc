"""The tables beside the astrometry: velocities, photometry, priors, references, targets, skies and gaps.

Each kind is a list of roles. One reader finds the column that plays each role, and says what it took:

    GAPS = Kind("gaps", (Role("start", ...), Role("end", ...)), signature=("start", "end"))
    with column_choices(["start=t0[mjd]"]) as choices:
        gaps = read_side_table("gaps/*.csv", GAPS)
        choices.refuse_unused()
"""

from .choices import Columns, column_choices
from .reader import NamedTable, SideTable, read_side_table
from .roles import Kind, Role

__all__ = ["Columns", "Kind", "NamedTable", "Role", "SideTable", "column_choices", "read_side_table"]
