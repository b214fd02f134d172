"""A planner's questions: how many UEs fit, and which parameters matter most."""
