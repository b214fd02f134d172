"""The warnings that a result deserves. A sound one gets none."""

import itertools
import math
from collections.abc import Iterator

from scipy import special

from jaxra.model import detection
from jaxra.model.cell import Cell
from jaxra.model.network.model_cell import ModelCell
from jaxra.model.scenario import Scenario, Setting
from jaxra.results.result import Result
from jaxra.rules.protocol import Protocol
from jaxra.run import levelling, settling
from jaxra.run.job import MAX_TRIALS, RunOptions
from jaxra.run.trials import RAREST_FAILURE, Trials

_POOL_SHARE = 0.2
_UNFINISHED_SHARE = 0.002
_TELLING_FALSE_ALARMS = 0.1
"""The false-alarm rate that warns. By chance alone, it admits a UE within about ten attempts."""
_AGES_TO_SETTLE = 3
_AGES_TO_OUTWEIGH = 200
"""The window, in mean ages, in which a start from fresh devices moves the mean age by 0.5% at most."""
_SWING_MEMORIES = 3.5
"""The backlog's period in memories of a BS's mean of ω, under SUCRe with packets at K0 = 11000."""
_SWINGS_TO_OUTWEIGH = 50
_SWINGING_VARIANCE = 25
"""The backlog's variance that shows a swing, over that of independent UEs. A still cell has about 2."""
_TELLING_SPREAD = 0.02
"""A variance of the devices' deliveries, over their mean squared, that would show in Jain's index."""
_SPREADS_OF_CHANCE = 2
"""The multiple of the variance that chance gives, below which chance explains over half of it."""
_COLLAPSED_RATE = 0.5
_ADMISSIONS_FOR_A_RATE = 200
"""The least admissions that give a rate. Poisson noise cannot halve so many."""
_RECOVERED = 3
"""The backlog, over that before a burst, below which a background has recovered."""
_LONGEST_PROBED_STAY = 400
_LONGEST_PROBED_WARMUP = 2048
_LONGEST_PROBED_WINDOW = 512
"""The most blocks of each stage in a probe of devices, which keep it cheap beside the run itself."""
_MEMORIES_TO_FORGET = 3
"""The blocks after a jam, in memories of a trial's recent attempts, by which those have forgotten it."""
_SENDERS_THAT_JAM = 4
"""The senders on a pilot, if all UEs used all their attempts, below which no protocol stays in overload."""
_FALSE_MISMATCH = 5e-4
"""The chance that noise alone takes the mean power so far above the neighbours' level, by Student's test."""
_BOTH_STARTS = "compare start=empty with start=overload"


def unsettled(result: Result, trials: Trials) -> list[str]:
    """The first reason why a result may not stand for the long run, if any. Later checks may need runs."""
    if not result.scenario.traffic.is_steady:
        checks = [_unfinished]
    elif result.scenario.persistent:
        checks = [_regimes_of_devices, _growing_age]
    else:
        checks = [_split_regimes, _drifting, _lagging_interference, _hidden_regime]
    reasons = (reason for check in checks for reason in check(result, trials))
    return list(itertools.islice(reasons, 1))


def _lagging_interference(result: Result, trials: Trials) -> Iterator[str]:
    """A warning of a swing: rules that read ω̄ close a loop with a lag, and all trials start it in step."""
    needed = trials.job.demand.least_warmup
    if not (needed and trials.job.cell.may_read("interference", "mean_uplink")):
        return
    swing_blocks = math.ceil(_SWING_MEMORIES * result.scenario.interference_memory_blocks)
    if result.warmup_blocks < needed and result.num_blocks < _SWINGS_TO_OUTWEIGH * swing_blocks:
        yield (
            f"the BSs' running mean of ω has not settled after {result.warmup_blocks} blocks, and the "
            f"failure can swing with it; raise warmup_blocks to {needed}"
        )
    failure = result.failure_probability
    finished = trials.sums["by_attempts"].sum()
    swings = failure.stderr**2 * finished > _SWINGING_VARIANCE * failure.value * (1 - failure.value) > 0
    if swings and result.num_blocks < swing_blocks:
        yield (
            f"the failure swings with the BSs' running mean of ω, and {result.num_blocks} blocks may be "
            f"less than one swing; raise num_blocks to {2 * swing_blocks}"
        )


def _growing_age(result: Result, trials: Trials) -> Iterator[str]:
    assert result.mean_age_blocks is not None and result.starved_share is not None
    age = result.mean_age_blocks.value
    growth = settling.age_growth(trials.sums)
    if result.warmup_blocks and growth:
        yield (
            f"the mean age is still growing, by {growth:.0%} over the measured blocks, in which "
            f"{result.starved_share.value:.1%} of the devices delivered nothing; raise warmup_blocks, and "
            "if it grows on, the mean does not exist: read too_old_probability instead"
        )
    if result.warmup_blocks < _AGES_TO_SETTLE * age and result.num_blocks < _AGES_TO_OUTWEIGH * age:
        yield (
            f"the warm-up is too short for a mean age of {age:.0f} blocks; "
            f"raise warmup_blocks to {2 * _AGES_TO_SETTLE * age:.0f}"
        )


def _regimes_of_devices(result: Result, trials: Trials) -> Iterator[str]:
    """A warning if devices that pass their threshold together jam a cell that flows with spread ages."""
    scenario = result.scenario
    admissions = trials.sums["admissions"]
    rates = admissions / trials.sums["blocks"]
    is_crowded = trials.job.demand.senders >= _SENDERS_THAT_JAM * scenario.num_pilots
    if not is_crowded or admissions.max() < _ADMISSIONS_FOR_A_RATE:
        return
    if rates.min() < _COLLAPSED_RATE * rates.max():
        yield (
            f"two regimes: some trials admit {rates.max():.3g} UEs in a block "
            f"and some {rates.min():.3g}; {_BOTH_STARTS}"
        )
    flows = result.start == "empty" and not result.failure_probability.value > _COLLAPSED_RATE
    if flows and (jammed := _admissions_from_overload(trials)) < _COLLAPSED_RATE * rates.mean():
        yield (
            f"two regimes: the cell admits {rates.mean():.3g} UEs in a block, "
            f"but {jammed:.3g} after an overload; {_BOTH_STARTS}"
        )


def _admissions_from_overload(trials: Trials) -> float:
    """The admissions in a block of a few further trials that start from overload and warm up as long."""
    sums = trials.probe_from_overload(
        warmup_blocks=min(trials.warmup_blocks, _LONGEST_PROBED_WARMUP),
        num_blocks=min(trials.num_blocks, _LONGEST_PROBED_WINDOW),
    )
    return float(sums["admissions"].sum() / sums["blocks"].sum())


def _unfinished(result: Result, trials: Trials) -> Iterator[str]:
    waiting = result.counts.waiting
    arrivals = result.counts.arrivals
    if to_clear := int(trials.sums["to_clear"].sum()):
        yield f"the burst has not cleared, and {to_clear} UEs wait; raise num_blocks"
    elif result.scenario.traffic.never_ends:
        yield from _unrecovered(result)
    elif waiting > _UNFINISHED_SHARE * arrivals:
        yield (
            f"{waiting / arrivals:.1%} of the UEs had not finished, and the per-UE metrics leave them "
            "out; leave num_blocks unset to follow them to their end"
        )


def _unrecovered(result: Result) -> Iterator[str]:
    """A warning if a burst tipped its background into an overload that outlasts it."""
    flows = {name: result.series[name].value for name in ("arrivals", "admissions", "failures", "backlog")}
    before = flows["backlog"][0] - flows["arrivals"][0] + flows["admissions"][0] + flows["failures"][0]
    after = result.series["backlog"][-1]
    if after.low > _RECOVERED * (max(before, 0) + 1):
        yield (
            f"the background has not recovered: {after.value:.3g} UEs wait at the end, and {before:.3g} did "
            "before the burst; raise num_blocks to see whether it ever does"
        )


def _split_regimes(result: Result, trials: Trials) -> Iterator[str]:
    regimes = settling.Regimes.of(trials.sums)
    if regimes.split:
        yield (
            f"two regimes: {regimes.collapsed} of {result.num_trials} trials have collapsed into overload "
            f"and {regimes.flowing} flow freely, so the mean depends on the run's length; {_BOTH_STARTS}"
        )


def _drifting(result: Result, trials: Trials) -> Iterator[str]:
    access = result.scenario.access
    if trials.queue_memory > result.warmup_blocks + result.num_blocks / 2:
        if access.has_open_queue:
            yield (
                f"the barring controller's queue still drifts after {result.warmup_blocks} blocks, and is "
                "unstable or nearly so: the delay grows with the run's length; set deadline_ms"
            )
        else:
            needed = math.ceil(2 * trials.queue_memory)
            yield f"the barring controller's queue still drifts; raise warmup_blocks to {needed}"
    if change := settling.drift(trials.sums):
        advice = f"raise warmup_blocks above {result.warmup_blocks}"
        if change > 0 and access.may_hold_for_ever:
            advice += ", or set deadline_ms if barring holds back more than can ever pass"
        yield f"the backlog still drifts, by {change:+.1%} over the measured blocks; {advice}"
    if settling.is_short(trials.sums, trials.job.demand, result.warmup_blocks, result.num_blocks):
        needed = math.ceil(4 * settling.warmup_needed(trials.sums, trials.job.demand))
        yield f"the backlog drifts at first, for longer than the warm-up; raise warmup_blocks to {needed}"


def could_jam(scenario: Scenario) -> bool:
    """Whether a steady load would crowd the pilots if all its UEs used all their attempts."""
    senders = scenario.traffic.rates().max() * scenario.max_attempts
    return scenario.max_attempts > 1 and senders >= _SENDERS_THAT_JAM * scenario.num_pilots


def _hidden_regime(result: Result, trials: Trials) -> Iterator[str]:
    """A warning if all trials flow at a load that could jam, and a few that start from overload do not."""
    scenario = result.scenario
    most_attempts = Setting(result.protocol, scenario).with_attempts(max)
    demand = trials.job.demand
    regimes = settling.Regimes.of(trials.sums)
    all_flow = regimes.flowing > 2 * regimes.between and not regimes.collapsed
    if (
        all_flow
        and could_jam(most_attempts)
        and result.start == "empty"
        and demand.stay <= _LONGEST_PROBED_STAY
    ):
        warmup_blocks = math.ceil(_MEMORIES_TO_FORGET * trials.job.memory_blocks)
        probed = settling.Regimes.of(trials.probe_from_overload(warmup_blocks=warmup_blocks))
        if probed.collapsed == sum(probed) > 0:
            yield (
                f"two regimes: 0 of {result.num_trials} trials have collapsed, but the cell stays in "
                f"overload once it is there; {_BOTH_STARTS}"
            )


def others(result: Result, trials: Trials, settings: RunOptions) -> Iterator[str]:
    """The warnings about a result, other than that it has not settled."""
    scenario = result.scenario
    failure = result.failure_probability
    if math.isnan(failure.value):
        yield "no UE finished in the measured blocks, so the per-UE metrics are undefined"
    elif failure.value == 1:
        yield "no UE was admitted, so the mean delay is undefined"
    yield from _exhausted_pool(result, trials)
    if scenario.persistent:
        yield from _too_few_packets(result, trials)
        yield from _endless_listening(result, trials)
    if scenario.access.is_controlled:
        mean_factor = result.reports["barring_factor"].value
        yield from scenario.access.warnings(senders_met=_senders_met(result), mean_factor=mean_factor)
    yield from _unmatched_neighbours(result, trials)
    if scenario.network.decoding.is_grant_free:
        shares = {name: result.reports[f"{name}_share"].value for name in ("unconverged", "imprecise")}
        yield from detection.warnings(**shares)
        yield from _false_alarms(result)
    yield from of_network(result.protocol, scenario, trials.job.cell)
    if failure.stderr > settings.stderr_allowed(failure.value):
        name = "target_stderr" if failure.stderr > (settings.target_stderr or 1) else "target_relative_stderr"
        reason = f"within the limit of {MAX_TRIALS} trials"
        if failure.high < RAREST_FAILURE:
            reason = f"as the failure probability is below {RAREST_FAILURE:g}"
        yield f"{name} was not reached {reason}"


def of_network(protocol: Protocol, scenario: Scenario, cell: Cell) -> list[str]:
    """The warnings about a protocol in a network, which need no run."""
    is_noticed = cell.may_read("total", "interference", "energy", "mean_uplink") or cell.receiver.heeds_powers
    network = scenario.network
    hidden = cell.rules is not None and cell.rules.hides_copies
    mixing = [f"its {rule} rule" for rule in (cell.rules.mixing_rules if cell.rules else ())]
    mixing += [f"the score {each.name}" for each in cell.score_findings if each.mixes_ues]
    return [
        *["its Verdict gives no pilots, so the contenders and collisions count first copies only"] * hidden,
        *(
            f"{subject} combines the values of several UEs, as jnp.mean and indexing do, and so "
            "mixes in other cells and empty slots; write it elementwise, and use observe for what a BS sees"
            for subject in mixing
        ),
        *_idle_radius(scenario),
        *network.warnings(interference_matters=bool(cell.mean_uplink > 0) and is_noticed),
        *network.decoding.warnings(protocol, calls_receiver=cell.may_read("decoded", "sinr")),
    ]


def _too_few_packets(result: Result, trials: Trials) -> Iterator[str]:
    """A warning if chance explains the devices' spread: with n packets each, Jain's index is n / (n + 1)."""
    assert result.device_jain_index is not None
    each = trials.sums["admissions"].sum() / trials.sums["devices/count"].sum()
    spread = 1 / result.device_jain_index.value - 1
    if not (each and _TELLING_SPREAD < spread < _SPREADS_OF_CHANCE / each and each < 1 / _TELLING_SPREAD):
        return
    yield (
        f"a device delivered only {each:.2g} packets on average, so chance explains much of "
        "device_jain_index and of the worst decile's battery; if you need those, raise num_blocks to "
        f"{math.ceil(2 * result.num_blocks / (each * _TELLING_SPREAD))}"
    )


def _endless_listening(result: Result, trials: Trials) -> Iterator[str]:
    share = trials.sums["devices/most_listening"].sum() / result.num_trials
    if share <= 1:
        return
    yield (
        f"with listen_ms={result.scenario.listen_ms:g}, the busiest device listens for {share:.3g} times as "
        "long as the run lasts, which drains its battery too fast; dead_time_ms and handshake_ms add waits"
    )


def _idle_radius(scenario: Scenario) -> Iterator[str]:
    is_resized = isinstance(scenario.network, ModelCell) and scenario.cell_radius_m != Scenario.cell_radius_m
    if scenario.network.reads_link_budget or not (is_resized and "edge_snr_db" in scenario.left_to_channel):
        return
    loss_db = 10 * scenario.path_loss_exponent * math.log10(scenario.cell_radius_m / Scenario.cell_radius_m)
    yield (
        f"cell_radius_m leaves the SNR at the cell's edge at edge_snr_db={scenario.edge_snr_db:g}; for the "
        f"same transmit power as in a cell of {Scenario.cell_radius_m:g} m, set "
        f"edge_snr_db={scenario.edge_snr_db - loss_db:.1f}"
    )


def _false_alarms(result: Result) -> Iterator[str]:
    """A warning if idle pilots are declared too, since a UE counts as admitted if its pilot is declared."""
    share = result.reports["false_alarm_probability"].value
    if share > _TELLING_FALSE_ALARMS:
        yield (
            f"the detector declares {share:.0%} of the idle pilots, so admissions rest on false alarms; "
            "raise pilot_length or detection_threshold_db"
        )


def _exhausted_pool(result: Result, trials: Trials) -> Iterator[str]:
    traffic = result.scenario.traffic
    if traffic.pool_size is None or traffic.has_finite_pool or traffic.num_devices:
        return
    if result.series:
        backlog = max(result.series["backlog"].value)
    else:
        backlog = trials.sums["backlog"].sum() / trials.sums["blocks"].sum()
    if backlog <= _POOL_SHARE * traffic.pool_size:
        return
    yield (
        f"{backlog:.3g} UEs are in the system, against a pool of {traffic.pool_size}, yet the model lets the "
        "whole pool arrive in every block; set finite_pool to count them out"
    )


def _senders_met(result: Result) -> float:
    """The other UEs on an attempt's pilot. Under a Poisson law, that is also a pilot's mean count."""
    pilots = result.by_contenders
    senders = pilots.contenders * pilots.num_samples
    return senders @ (pilots.contenders - 1) / max(senders.sum(), 1)


def _unmatched_neighbours(result: Result, trials: Trials) -> Iterator[str]:
    if not levelling.has_fixed_point(result.protocol, result.scenario, trials.job.cell):
        return
    mismatch = levelling.Mismatch.of(trials.sums)
    in_loop = levelling.is_found_in_loop(trials.job)
    errors = special.stdtrit(len(trials.sums["blocks"]) - 1, 1 - _FALSE_MISMATCH)
    by_chance = errors * mismatch.stderr if in_loop else 0  # a search fits the noise too
    if abs(mismatch.value) <= max(levelling.PROMISED_MISMATCH, by_chance):
        return
    remedy = "warmup_blocks" if in_loop else "num_trials"
    yield (
        f"the neighbours send at {result.neighbour_level} and the cell's own UEs at {result.mean_power}, as "
        f"no fixed point was found; raise {remedy}, or set neighbour_power"
    )
