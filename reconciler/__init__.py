"""GitOps: keeps a fleet's sandboxes as the `traforetto.toml` on a Git branch describes them.

`traforetto reconcile` and the hub run it, as an ordinary client of the fleet. Start reading at `loop.py`.
"""
