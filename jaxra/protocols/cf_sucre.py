"""SUCRe for cell-free networks (Croisfelt, Abrão and Marinello, 2022)."""

from jax import Array

from jaxra.model.network.cellfree.access_points import CellFreeProtocol
from jaxra.parameters import parameter
from jaxra.rules.views import UE, Heard


class CFSUCRe(CellFreeProtocol):
    """Full power. A UE repeats when γ > α̂ / 2."""

    name = "cf_sucre"

    repeat_share: float = parameter(0.5, "Share of α̂ that a UE needs.", low=0.001, high=2, scale=0.4)

    def repeat(self, ue: UE, heard: Heard) -> Array:
        return heard.above(heard.own, self.repeat_share * heard.total)
