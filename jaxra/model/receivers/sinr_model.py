"""Which form of the SINR a scenario gets: the mean over the fading, or that of each block's own."""

from jaxra.model.declarations import Parameters
from jaxra.model.receivers.decoders import decodes_packets

LEAST_ARRAY_GAIN = 16
"""From here on, fading spreads an SINR by about 1 dB or less, so that its mean can stand for it."""
THRESHOLD_HEADROOM = 10
"""The mean SINR stays below the array gain. At a tenth of that, it asks for 0.5 dB too much power."""


def array_gain(given: Parameters) -> int:
    """M, less the τp antennas that zero forcing spends on its nulls."""
    return given.num_antennas - given.num_pilots * (given.receiver == "zf")


def mean_is_tight(given: Parameters) -> bool:
    """Whether means over the fading decide nearly as the fading itself would."""
    threshold = 0.0 if decodes_packets(given) else 10 ** ((given.min_sinr_db or 0) / 10)
    return array_gain(given) >= max(LEAST_ARRAY_GAIN, THRESHOLD_HEADROOM * threshold)


def wants_own_fading(given: Parameters) -> bool:
    """Whether `sinr_model` asks for each block's own fading, by name or because the mean is not tight."""
    return given.sinr_model == "channels" or (given.sinr_model == "auto" and not mean_is_tight(given))


def has_fresh_rayleigh(given: Parameters) -> bool:
    """Whether each step has new Rayleigh fading, which the forms without antennas assume."""
    return given.channel == "rayleigh" and given.coherence_blocks is None


def needs_channels(given: Parameters) -> bool:
    """Whether the SINR takes explicit channel vectors. That of a UE alone in its cell never does."""
    mean_holds = has_fresh_rayleigh(given) and given.receiver != "mmse"
    return given.receiver != "collision" and (wants_own_fading(given) or not mean_holds)


def antennas_held(given: Parameters) -> int:
    """The length of the channel vectors. One round under Rayleigh fading needs only the τp that Y spans."""
    needs_span_only = given.decoding_rounds == 1 and has_fresh_rayleigh(given)
    return min(given.num_antennas, given.num_pilots) if needs_span_only else given.num_antennas
