"""Users' protocols that use what the fourth release added to the rules.

The files in tests/data/fourth-release were stored with these classes, so they must not be edited.
"""

import jax.numpy as jnp

import jaxra


class Loyal(jaxra.Protocol):
    """A device keeps the pilot that last admitted it, and sends louder as its news grows old."""

    name = "loyal"

    target_db: float = jaxra.parameter(10.0, "The SNR that a fresh device aims at.", low=-20, high=40)
    # Names that a user was free to take, and that a later release may want for itself.
    period_blocks: int = 3
    each_row_once: bool = False
    num_sites: int = 2

    def initial_memory(self, ue):
        return {"pilot": -1, "since": 0}

    def choose_pilot(self, ue):
        return jnp.where(ue.memory["pilot"] < 0, ue.luck * ue.num_pilots, ue.memory["pilot"])

    def power(self, ue):
        return 10 ** (self.target_db / 10) * (1 + ue.age / 50) * ue.queued / ue.gain

    def repeat(self, ue, heard):
        return True

    def after_attempt(self, ue, attempt):
        return {"pilot": jnp.where(attempt.admitted, attempt.pilot, -1), "since": ue.block}


class Picky(jaxra.Baseline):
    """Only the UEs of class 0, and those whose SINR would be high, send in step 3."""

    def admit(self, contest):
        sends = contest.repeats & ((contest.sinr() > 1) | (contest.access_class == 0))
        return jaxra.Verdict(sends, contest.decode(sends), pilots=contest.pilot[None])
