"""The learned power lottery, with weights for a receiver that cancels the UEs that it has decoded."""

import dataclasses

import numpy as np

from jaxra.parameters import specs
from jaxra.protocols.learned import Learned

_WEIGHTS: dict[str, list[float]] = {
    "loud_logit": [0.52, 0.68, 7.59, 4.73, -4.46, 2.17, -1.22, 1.14],
    "quiet_db": [-20.01, 15.57, -4.79, 9.43, -12.27, -13.09, -14.88, -2.53],
    "lowest_loud_db": [-3.84, -7.09, 9.86, 0.83, 11.89, -0.52, 5.81, 3.41],
    "highest_loud_db": [3.32, -3.45, 25.42, 20.8, 3.99, -8.03, -12.7, -18.18],
    "bend_db": [-2.4, 2.18, 5.35, 3.36, -11.3, 5.69, -4.28, -0.03],
    "log_threshold": [-2.03, -0.23, -2.35, 4.16, 2.1, -3.66, 0.58, 0.3],
    "heard_weights": [3.0, 0.0, 0.0, 0.0],
}


def _weights(name: str) -> np.ndarray:
    return dataclasses.field(default=np.array(_WEIGHTS[name], float), metadata={"spec": specs(Learned)[name]})


class LearnedSIC(Learned):
    """Trained for receiver=zf with 8 rounds, a residual of −20 dB and a threshold of 0 dB.

    SIC is successive interference cancellation.
    """

    name = "learned_sic"
    _needs_cancellation = True

    loud_logit: np.ndarray = _weights("loud_logit")
    quiet_db: np.ndarray = _weights("quiet_db")
    lowest_loud_db: np.ndarray = _weights("lowest_loud_db")
    highest_loud_db: np.ndarray = _weights("highest_loud_db")
    bend_db: np.ndarray = _weights("bend_db")
    log_threshold: np.ndarray = _weights("log_threshold")
    heard_weights: np.ndarray = _weights("heard_weights")
