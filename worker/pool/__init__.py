"""The warm pool, and the capacity that all guests are started within."""
