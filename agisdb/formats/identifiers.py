"""The source_id of a table of one source, which may stand in its name alone."""

import re
from collections.abc import Mapping

from .files import Input, InputFile
from .readers.stored import Constant

BH3_SOURCE_ID = 4318465066420528000  # ESA's tables of Gaia BH3 do not name their source.


def with_source_id(source: Input, constants: Mapping[str, Constant]) -> Mapping[str, Constant]:
    """A table's constants, with the identifier in its name. One in the content outranks that."""
    if constants.get("sourceid", Constant("")).text.strip():
        return constants
    number = re.search(r"Gaia[ _]DR4\w*? (\d{1,19})\.|(?<!\d)(\d{15,19})(?!\d)", source.name)
    if number and int(number[1] or number[2]) < 2**63:
        return {**constants, "sourceid": Constant(number[1] or number[2])}
    is_bh3 = isinstance(source, InputFile) and "bh3" in source.name.lower()
    return {**constants, "sourceid": Constant(str(BH3_SOURCE_ID) if is_bh3 else "")}
