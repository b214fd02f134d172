"""A user's protocol that overrides every hook of the first release.

tests/data/study-v1-own was stored with this source text, so the class must not be edited.
"""

import jax.numpy as jnp

import jaxra


class EveryHook(jaxra.Protocol):
    name = "every_hook"

    share: float = jaxra.parameter(
        0.4, "Share of the pilot.", low=0, high=1, scale=0.3, search=(0.1, 0.9), tunable=True
    )
    style: str = jaxra.parameter("ramp", "How the power rises.", choices=("ramp", "flat"))
    # Names that a user was free to take, and that a later release may want for itself.
    barring_factor: float = 0.9
    backoff: int = 2

    def prepare(self, scenario, cell):
        return {"level": 20.0 * scenario.num_pilots / cell.num_pilots}

    def initial_state(self, tables):
        return {"energy": tables["level"]}

    def power(self, ue):
        ramp = ue.attempt if self.style == "ramp" else 1
        return ramp * (0.5 + ue.luck) * ue.tables["level"] / (ue.gain * self.backoff)

    def repeat(self, ue, heard):
        margin = 1 + 1 / (ue.num_pilots * ue.num_antennas) + 1 / (1 + ue.broadcast["energy"])
        strong = heard.above(margin * heard.own, self.share * (heard.total - heard.interference))
        return self.barring_factor * strong

    def admit(self, contest):
        sends = contest.repeats & contest.active & (contest.luck < 0.99) & (contest.trial >= 0)
        admitted = contest.alone(contest.pilot, sends) & contest.decodable & (contest.repeaters > 0)
        loud = contest.energy.max(axis=1) > contest.interference / contest.num_antennas
        return jaxra.Verdict(sent=sends, admitted=admitted, downlink_bits=2.0 * loud)

    def observe(self, state, energy, tables):
        return {"energy": 0.9 * state["energy"] + 0.1 * energy.mean()}

    def report(self, state):
        return {"log_energy": jnp.log(state["energy"])}
