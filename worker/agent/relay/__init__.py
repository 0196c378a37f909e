"""The network relay. In a guest, it carries all DNS and TCP to the worker's proxy, which applies the policy.

A VM's image has a copy of this package, so it imports only the standard library, and itself by relative names.
Guests outlive upgrades, so what `plan.py` says may only be added to.
"""
