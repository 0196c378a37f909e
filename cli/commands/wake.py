"""`traforetto wake`."""

from traforetto.cli.moves import move_command

wake = move_command("wake", "Wake a hibernating sandbox.")
