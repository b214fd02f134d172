"""Steps 1 and 2 at the physical layer: what the BS receives, and what each UE hears back."""
