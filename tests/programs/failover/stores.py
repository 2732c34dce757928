"""The stores that the experiments compare."""

from servers.valkey import server_name

VALKEY = "valkey"

# Ratchet, by its setting of --redis-replies, and then Valkey.
STORES = ("durable", "safe", "early", VALKEY)


def store_title(store: str) -> str:
    return f"{server_name()} with Sentinel" if store == VALKEY else f"Ratchet, `{store}`"
