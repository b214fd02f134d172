"""What is simulated: scenario, cell, channel, traffic and the rules of a protocol."""
