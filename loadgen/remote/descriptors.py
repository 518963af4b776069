"""Room for many connections. Every waiting request holds one, at the server and at the load generator."""

import contextlib
import os

_WANTED_OPEN_FILES = 200_000
_TABLE_SIZE = 16_384


def fill_standard_descriptors() -> None:
    """Open the null device in place of any standard stream that is closed.

    The next socket would take that stream's number, and uvloop aborts the process when it closes one of those.
    """
    descriptor = os.open(os.devnull, os.O_RDWR)
    while descriptor <= 2:
        os.set_inheritable(descriptor, True)
        descriptor = os.open(os.devnull, os.O_RDWR)
    os.close(descriptor)


def raise_open_file_limit() -> None:
    """Raise the limit on open files as far as we want and the system allows; it is often 1,024 or fewer."""
    with contextlib.suppress(ImportError):
        import fcntl
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        ceiling = _WANTED_OPEN_FILES if hard == resource.RLIM_INFINITY else hard
        # macOS reports no hard limit, yet refuses large ones.
        for wanted in (min(ceiling, _WANTED_OPEN_FILES), 10_240):
            if 0 <= soft < wanted:
                with contextlib.suppress(ValueError, OSError):
                    resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                    soft = wanted
        # Linux stops the process for tens of milliseconds each time that it doubles the table. Have it done now.
        with contextlib.suppress(OSError), open(os.devnull) as nothing:
            os.close(fcntl.fcntl(nothing, fcntl.F_DUPFD, min(soft, _TABLE_SIZE) - 1))
