"""Activity detection: which of many pilots that are not orthogonal were sent."""
