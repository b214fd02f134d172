"""The smooth model of a cell's steady state, through which gradients flow."""
