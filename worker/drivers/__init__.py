"""Drivers make guests and reach their SSH servers. They know nothing of execs, pools or HTTP."""
