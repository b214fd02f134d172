"""The cell-free baseline: no collision resolution, only separation in space."""

from jaxra.model.network.cellfree.access_points import SpatialProtocol
from jaxra.rules.views import UE, Heard


class BCF(SpatialProtocol):
    """Every UE repeats. It is admitted if some AP of its natural set is in no other sender's on its pilot."""

    name = "bcf"

    def repeat(self, ue: UE, heard: Heard) -> bool:
        return True
