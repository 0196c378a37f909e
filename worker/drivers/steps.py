"""Wraps the worker's calls into a driver, with a deadline and with errors that a client can read."""

import asyncio
import errno
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from traforetto.common.api.errors import ApiError
from traforetto.worker import errors


@asynccontextmanager
async def driver_step(doing: str, seconds: float) -> AsyncIterator[None]:
    """Give a driver's call its deadline, and turn its failures into API errors."""
    try:
        async with asyncio.timeout(seconds):
            yield
    except errors.ImageError as error:
        raise ApiError("image_unavailable", f"image: {error}") from None
    except errors.UnsatisfiableError as error:
        raise ApiError("unsatisfiable", str(error)) from None
    except errors.MountPathError as error:
        raise ApiError("invalid_request", f"volumes: {error}") from None
    except errors.DiskShortageError as error:
        raise ApiError("disk_full", f"cannot {doing}: {error}") from None
    except TimeoutError:
        raise ApiError("driver_timeout", f"the driver did not {doing} in {seconds:g} s") from None
    except (errors.DriverError, OSError) as error:
        if os.strerror(errno.ENOSPC) in str(error):
            raise ApiError("disk_full", f"cannot {doing}: the worker's disk is full") from None
        raise ApiError("driver_failed", f"the driver could not {doing}: {error}") from None
