"""The stock warmup script, for keys that the operator gave none."""

from traforetto.common.protocol.pools import Warmup

STOCK_WARMUP = Warmup(script='test -d "$HOME" && test -w "$HOME"', timeout_seconds=60)
