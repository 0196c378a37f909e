"""A first sandbox, with no server to set up."""

import traforetto

with traforetto.local(), traforetto.Sandbox.create() as box:
    box.files.write("hello.py", "print(6 * 7)")
    print(box.run("python3 hello.py", check=True).stdout, end="")
