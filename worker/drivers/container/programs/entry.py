"""The common start and end of the programs that read or write guests' files."""

import os
import sys
import tarfile
from collections.abc import Callable

from traforetto.worker.host.as_owner import become_owner


def run_as_owner(main: Callable[..., None]) -> None:
    """Call `main` with the command line and rights over all guests' files. An error becomes one line on stderr."""
    try:
        if os.geteuid() != 0:
            become_owner()
        main(*sys.argv[1:])
    except OSError as error:
        sys.exit(error.strerror or str(error))
    except (ValueError, tarfile.TarError) as error:
        sys.exit(str(error))
