"""`traforetto build`: makes a saved image from a Dockerfile. Each step is a sandbox and a snapshot.

It runs in the client, on the public API, so the services parse no Dockerfile and hold no context, and a build is
under the same limits as any sandbox.
"""
