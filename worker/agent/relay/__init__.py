"""Runs inside a guest, and carries any program's DNS and TCP to the worker's proxy, which judges them.

A VM's image has a copy of this package, so it imports only the standard library, and itself by relative names.
Guests outlive upgrades, so what `plan.py` says may only be added to.
"""
