"""Cell-free SUCRe with estimator 1 at K0 = 10000, as a compiled scalar loop with the exact sampler."""

import math

import numba
import numpy as np

from parts.peers import gamma, normal_pair, random_bits, uniform

APS, ANTENNAS, PILOTS, SERVING, ATTEMPTS, RATE, ROOM = 64, 8, 5, 6, 10, 10.0, 1024
AP_POWER, GAIN_AT_1M = 3.125 / 100, 100 * 10**6.35


@numba.njit(fastmath=True, error_model="numpy")
def scalar_loop(num_blocks: int, warmup: int, seed: int) -> float:
    """The mean attempts of one trial."""
    state, one = np.full(1, seed, np.uint64), np.uint64(1)
    state[0] = random_bits(state)
    gains, sets, own = np.zeros((ROOM, APS), np.float32), np.zeros(ROOM, np.uint64), np.zeros(ROOM)
    tries, on_pilot, heard = np.zeros(ROOM, np.int32), np.zeros(ROOM, np.int32), np.zeros(ROOM)
    slots, members, won = np.arange(ROOM), np.zeros(ROOM, np.int64), np.zeros(ROOM, np.bool_)
    strength, activity, w = np.zeros(APS, np.float32), np.zeros(APS, np.float32), np.zeros(ROOM)
    live = attempts = finished = 0
    for block in range(warmup + num_blocks):
        product = np.float64(uniform(state))
        while product > math.exp(-RATE):
            ue, x, y = slots[live], 400 * uniform(state), 400 * uniform(state)
            sets[ue], own[ue], tries[ue] = 0, 0, 0
            for ap in range(APS):
                square = np.float32((x - 50 * (ap % 8) - 25) ** 2 + (y - 50 * (ap // 8) - 25) ** 2 + 100)
                gains[ue, ap] = GAIN_AT_1M * square ** np.float32(-1.835)
                if AP_POWER * gains[ue, ap] > 1:
                    sets[ue], own[ue] = sets[ue] | one << np.uint64(ap), own[ue] + gains[ue, ap]
            live, product = live + 1, product * uniform(state)
        for ue in slots[:live]:
            sends = tries[ue] == 0 or uniform(state) < 0.5
            on_pilot[ue], won[ue] = int(uniform(state) * PILOTS) if sends else -1, False
            tries[ue] += sends
        for pilot in range(PILOTS):
            count = 0
            strength[:] = 1
            for ue in slots[:live]:
                if on_pilot[ue] == pilot:
                    members[count], heard[count], count = ue, normal_pair(state)[0], count + 1
                    for ap in range(APS):
                        strength[ap] += PILOTS * gains[ue, ap]
            if not count:
                continue
            for ap in range(APS):
                activity[ap] = strength[ap] * gamma(state, ANTENNAS) / ANTENNAS
            serving = np.uint64(0)
            for _ in range(SERVING):
                best = activity.argmax()
                if activity[best] < 1:
                    break
                mix = normal_pair(state)[0] + 0.0
                for k in range(count):
                    w[k] = normal_pair(state)[0]
                    mix += math.sqrt(PILOTS * gains[members[k], best]) * w[k]
                shared = (math.sqrt(ANTENNAS * activity[best]) - mix) / strength[best]
                for k in range(count):
                    a = math.sqrt(PILOTS * gains[members[k], best])
                    heard[k] += math.sqrt(AP_POWER) * a * (a * shared + w[k])
                serving, activity[best] = serving | one << np.uint64(best), 0
            repeats, claimed, contested = 0, np.uint64(0), np.uint64(0)
            for k in range(count):
                ue = members[k]
                if 2 * PILOTS * own[ue] > ANTENNAS * AP_POWER * (PILOTS * own[ue] / heard[k]) ** 2 - 1:
                    members[repeats], repeats = ue, repeats + 1
                    claimed, contested = claimed | sets[ue], contested | (claimed & sets[ue])
            for ue in members[:repeats]:
                won[ue] = repeats == 1 or (sets[ue] & serving & ~contested) != 0
        for place in range(live - 1, -1, -1):
            ue = slots[place]
            if won[ue] or tries[ue] == ATTEMPTS:
                if block >= warmup:
                    attempts, finished = attempts + tries[ue], finished + 1
                live -= 1
                slots[place], slots[live] = slots[live], ue
    return attempts / finished
