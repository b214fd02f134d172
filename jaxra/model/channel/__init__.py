"""Steps 1 and 2 on the air: fading, the BS's answer, and the UEs' estimates of it."""
