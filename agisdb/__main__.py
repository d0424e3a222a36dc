"""The process behind the command line, and what Ctrl-C does to it.

KeyboardInterrupt alone is not enough: DuckDB and imports turn it into other errors, the compiler's callbacks
swallow it, and a kernel does not see it. So whatever follows a Ctrl-C, the status is 130, and if the work has
not unwound within a moment the process ends anyway. A database is as safe from that as from any crash.
"""

import gc
import os
import signal
import sys
import threading
import time
from contextlib import suppress

from .interruption import last_words
from .machine import children, macos

GRACE_SECONDS = 3
OBJECTS_PER_COLLECTION = 20_000  # with Python's 700, a fifth of the start goes into collections
_SHOW_CURSOR = b"\x1b[?25h\n"


def _watch(signals: int) -> None:
    """This thread hears of a signal even while the main one is in compiled code."""
    while os.read(signals, 1)[0] != signal.SIGINT:
        pass
    time.sleep(GRACE_SECONDS)
    if os.isatty(2):
        os.write(2, _SHOW_CURSOR)
    _leave()


def _leave() -> None:
    """Without waiting for threads that are compiling."""
    with suppress(OSError):
        os.write(2, os.fsencode(last_words() + "\n"))
    os._exit(130)


def main() -> None:
    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        if not interrupted:  # a second one would only break the tidying up
            interrupted, sys.unraisablehook = True, lambda _: None
            threading.excepthook = lambda _: None
            raise KeyboardInterrupt

    try:
        if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
            signals, wake = os.pipe()
            os.set_blocking(wake, False)
            signal.set_wakeup_fd(wake)
            signal.signal(signal.SIGINT, interrupt)
            threading.Thread(target=_watch, args=(signals,), daemon=True).start()
        macos.limit_accelerate_at_start()
        gc.set_threshold(OBJECTS_PER_COLLECTION)
        from .commands import main as run

        run()
    finally:
        gc.freeze()  # spares the exit a last collection
        if interrupted:
            with suppress(OSError, ValueError):
                sys.stdout.flush()
            _leave()


if __name__ == "__main__":
    children.forget_current_folder()
    main()
