"""The built-in protocols, one to a file."""

from jaxra.protocols.acbpc import ACBPC
from jaxra.protocols.baseline import Baseline
from jaxra.protocols.bcf import BCF
from jaxra.protocols.cf_sucre import CFSUCRe
from jaxra.protocols.hybrid import Hybrid
from jaxra.protocols.irsa import IRSA
from jaxra.protocols.learned import Learned
from jaxra.protocols.learned_net import LearnedNet
from jaxra.protocols.learned_sic import LearnedSIC
from jaxra.protocols.lottery import Lottery
from jaxra.protocols.neural import Neural
from jaxra.protocols.noma import NOMA
from jaxra.protocols.q_aloha import QALOHA
from jaxra.protocols.shaped_lottery import ShapedLottery
from jaxra.protocols.soft_sucre import SoftSUCRe
from jaxra.protocols.stalest_first import StalestFirst
from jaxra.protocols.sucr_gbpa import SUCRGBPA
from jaxra.protocols.sucr_ipa import SUCRIPA
from jaxra.protocols.sucre import SUCRe
from jaxra.rules.protocol import Protocol

_ALL = (
    Baseline,
    SUCRe,
    ACBPC,
    SoftSUCRe,
    SUCRIPA,
    SUCRGBPA,
    Hybrid,
    Lottery,
    ShapedLottery,
    Learned,
    IRSA,
    NOMA,
    LearnedSIC,
    LearnedNet,
    Neural,
    QALOHA,
    StalestFirst,
    BCF,
    CFSUCRe,
)
BUILT_IN: dict[str, type[Protocol]] = {protocol.name: protocol for protocol in _ALL}
