"""Where the UEs and the antennas are: a hexagon, a measured cell, or access points."""
