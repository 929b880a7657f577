"""The `cosim` command. The modules that add commands import what is heavy only when run."""

import io
import os
import signal
import sys
from importlib import import_module

from cosim.cli.terminal import BAD_INPUT, FAILED, INTERRUPTED, app, complain
from cosim.errors import InputError, RunError

_COMMANDS = ("assess", "catalogue", "new", "papers", "recordings", "runs", "search", "studies")


def main() -> None:
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    for name in ("SIGHUP", "SIGBREAK"):  # a closed terminal, on POSIX and on Windows
        closed = getattr(signal, name, None)
        if closed and signal.getsignal(closed) != signal.SIG_IGN:  # as it is under nohup
            signal.signal(closed, signal.default_int_handler)
    for module in _COMMANDS:
        import_module(f"{__name__}.{module}")
    try:
        app(prog_name="cosim")
    except InputError as error:
        complain(str(error))
        sys.exit(BAD_INPUT)
    except RunError as error:
        complain(f"{error}\nWhat was recorded is in {error.folder}")
        sys.exit(FAILED)
    except OSError as error:
        complain(f"{error.filename or 'cosim'}  {error.strerror or error}.")
        sys.exit(FAILED)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
