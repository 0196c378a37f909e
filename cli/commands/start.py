"""`traforetto start`."""

from traforetto.cli.moves import move_command

start = move_command("start", "Start a stopped sandbox.")
