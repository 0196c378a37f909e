"""`traforetto hibernate`."""

from traforetto.cli.moves import move_command

hibernate = move_command("hibernate", "Pause a sandbox until its next use.")
