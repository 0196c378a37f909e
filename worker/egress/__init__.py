"""The only way out for a guest that has no network of its own: a proxy in the worker.

A proxy needs no root and no tun device, and can check each address after its name is resolved.
"""
