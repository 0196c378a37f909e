"""The commands that need only the client, and the list of all commands. The others are in `cli/server/`."""

# A command that is in neither has a module of its own name here.
_IN_SERVER = ("controller", "dev", "doctor", "hub", "image", "passwd", "reconcile", "token", "worker")
_BY_MODULE = {
    "execs": "code exec run shell shells",
    "files": "cp files",
    "fleet": "cleanup drain retire workers",
    "images": "build images",
    "network": "forward network preview ssh wireguard",
    "sandboxes": "create fork get hibernate logs ls renew restart rm snapshot start stats stop wake",
}
# Each is the first sentence of the command's docstring, so that `--help` imports none of them.
SUMMARIES = {
    "build": "Build a saved image from a Dockerfile, and print its name.",
    "cleanup": "Remove expired sandboxes and stray guests now, and list them.",
    "code": "Run Python as a notebook's cell, from CODE or standard input.",
    "controller": "Run the controller, which places creates and redirects the rest.",
    "cp": "Copy files or folders to or from a sandbox, whose side is written SANDBOX:PATH.",
    "create": "Create a sandbox and print its id.",
    "deploy": "Turn a script into an HTTP endpoint, and print its address.",
    "dev": "Run a controller, a worker and a hub on this machine.",
    "doctor": "Show which drivers work here, and how to fix the others.",
    "drain": "Stop placing sandboxes on a worker, given by hostname or id.",
    "exec": "Run a command in a sandbox, and exit with its code.",
    "files": "List, show, make, move, remove and watch a sandbox's files.",
    "fork": "Create a sandbox from another's disk and print its id.",
    "forward": "Make a sandbox's TCP ports reachable on 127.0.0.1, until Ctrl-C.",
    "get": "Show a sandbox.",
    "hibernate": "Pause a sandbox until its next use.",
    "hub": "Run the hub, which keeps accounts and API keys, hosts functions and serves E2B's SDKs.",
    "image": "Make VM images.",
    "images": "List, inspect and delete your saved images.",
    "keys": "Create, list and revoke API keys, at TRAFORETTO_HUB_URL.",
    "logs": "Print the output of a sandbox's main process.",
    "ls": "List your sandboxes.",
    "mcp": "Serve sandboxes to an MCP client on standard input and output.",
    "network": "Show a sandbox's network policy and what it refused, or set POLICY: none, public, or HOST,HOST,...",
    "passwd": "Set a hub account's password, on the hub's host.",
    "preview": "Print a new address for the web app on PORT, which opens it to whoever has it.",
    "reconcile": "Keep sandboxes as traforetto.toml in a Git repository says.",
    "renew": "Set when a sandbox's lease ends.",
    "repos": "Have the hub at TRAFORETTO_HUB_URL follow Git repositories.",
    "restart": "Stop a sandbox and start it again, on the same disk.",
    "retire": "Declare a missing worker gone for good, given by hostname or id.",
    "rm": "Delete sandboxes.",
    "run": "Run a command in a new sandbox, delete that, and exit with the command's code.",
    "shell": "Open a terminal in a sandbox.",
    "shells": "Open, list and close shells that keep their state between runs of `exec --shell`.",
    "snapshot": "Save a sandbox's files as the image saved:NAME, and print that.",
    "ssh": "Log in to a sandbox with the stock ssh.",
    "start": "Start a stopped sandbox.",
    "stats": "Show a sandbox's CPU time, memory, disk and uptime.",
    "stop": "End a sandbox's processes and keep its disk.",
    "token": "Print a JWT.",
    "volumes": "Create, list and delete your volumes.",
    "wake": "Wake a hibernating sandbox.",
    "wireguard": "Print a WireGuard configuration, with which this machine reaches the sandbox's TCP ports and SSH.",
    "worker": "Run a worker.",
    "workers": "Show the workers, their capacity and their warm pools.",
}


def module_of(command: str) -> str:
    if command in _IN_SERVER:
        from traforetto.client.local import require_services

        require_services(f"`traforetto {command}`")
        return f"traforetto.cli.server.{command}"
    module = next((module for module, names in _BY_MODULE.items() if command in names.split()), command)
    return f"traforetto.cli.commands.{module}"
