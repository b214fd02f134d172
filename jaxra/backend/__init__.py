"""All that differs between a CPU and an accelerator: random bits, scatters, queues, compiling and devices."""
