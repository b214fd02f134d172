"""The README's protocol as the fifth release showed it.

The files in tests/data/fifth-release were stored with this class, so it must not be edited.
"""

import jaxra


class Loudest(jaxra.Protocol):
    """Go on if you hold enough of what the mast received."""

    share: float = jaxra.parameter(0.5, low=0.01, high=1, scale=0.3)

    def power(self, ue):
        return 1.0

    def repeat(self, ue, heard):
        return heard.own > self.share * (heard.total - heard.interference)
