"""`traforetto restart`."""

from traforetto.cli.moves import move_command

restart = move_command("restart", "Stop a sandbox and start it again, on the same disk.")
