"""What the user is told about compiling. A process says each thing once."""

import logging
from functools import cache


@cache
def warn_of_no_cache() -> None:
    logging.getLogger("agisdb").warning(
        "The kernels are compiled in every run. To keep them, set NUMBA_CACHE_DIR to a writable folder "
        "with some free space."
    )


@cache
def warn_of_public_path(reason: str) -> None:
    logging.getLogger("agisdb").warning(f"The kernels compile and run more slowly, because {reason}.")


@cache
def announce_compiling() -> None:
    logging.getLogger("agisdb").info("Compiling for this processor. That takes up to a minute, and is kept.")
