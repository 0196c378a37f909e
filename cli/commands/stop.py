"""`traforetto stop`."""

from traforetto.cli.moves import move_command

stop = move_command("stop", "End a sandbox's processes and keep its disk.")
