"""When a UE may send, and what stands between a resolved pilot and a connection."""
