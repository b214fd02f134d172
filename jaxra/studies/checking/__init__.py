"""`jaxra check`: whether jaxra gives the right numbers on this device, and how fast."""
