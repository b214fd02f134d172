"""What is simulated: the scenario, and its network, channel, receivers, traffic and access rules."""
