"""Bad input is refused by name, before anything is compiled."""

import math

import pytest

import jaxra
from jaxra import ACBPC, Scenario, SUCRe

pytestmark = pytest.mark.usefixtures("no_compiling")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("activation_probability", 1.5), ("activation_probability", -0.1), ("retry_probability", 0),
        ("num_pilots", 0), ("num_pilots", 2.5), ("num_pilots", True), ("num_ues", math.inf),
        ("num_ues", "many"), ("num_antennas", [1, 2]), ("shadowing_db", math.nan), ("min_distance_m", 300),
        ("channel", "nakagami"), ("interference", "maybe"), ("max_attempts", 10**6), ("population", 3),
        ("num_ues_per_block", []), ("num_ues_per_block", 5), ("num_ues_per_block", [1, -1]),
        ("num_ues_per_block", "5x1e9"),
    ],
)  # fmt: skip
def test_a_bad_scenario(name, value):
    with pytest.raises(jaxra.InputError, match=name):
        Scenario(**{name: value})


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("bias", lambda: SUCRe(bias=math.nan)),
        (r"the nearest are \w+, \w+, \w+$", lambda: Scenario(speed_kmh=3)),
        ("did you mean bias", lambda: SUCRe().replace(bais=1)),
        ("with the brackets", lambda: jaxra.simulate(SUCRe)),
        ("protocol must be", lambda: jaxra.simulate("sucre")),
        ("scenario must be", lambda: jaxra.simulate(SUCRe(), {"num_ues": 5})),
        ("num_trials", lambda: jaxra.simulate(SUCRe(), num_trials=1)),
        ("seed", lambda: jaxra.simulate(SUCRe(), seed=-1)),
        ("target_stderr", lambda: jaxra.simulate(SUCRe(), target_stderr=0)),
        ("engine=reduced", lambda: jaxra.simulate(SUCRe(), Scenario(channel="los"), engine="reduced")),
        ("num_ues.*GiB", lambda: jaxra.simulate(SUCRe(), Scenario(num_ues=10**11))),
        ("contenders", lambda: jaxra.collisions(SUCRe(), contenders=[2, 0])),
        ("did you mean num_ues", lambda: jaxra.sweep(SUCRe(), num_ue=[1])),
        ("target_snr_db", lambda: jaxra.sweep(SUCRe(), target_snr_db=[1])),
        ("num_pilots", lambda: jaxra.sweep(SUCRe(), num_pilots=[10, 0])),
        ("must be a list", lambda: jaxra.sweep(SUCRe(), num_ues=5)),
        ("limit is 100000", lambda: jaxra.sweep(SUCRe(), num_ues=range(1, 1000), bias=range(1000))),
        ("twice", lambda: jaxra.sweep([SUCRe(), SUCRe()])),
        ("baseline has no parameter", lambda: jaxra.tune(jaxra.Baseline())),
        (
            "mean_contenders.*cannot be tuned",
            lambda: jaxra.tune(jaxra.SoftSUCRe(), params=["mean_contenders"]),
        ),
        ("no parameter 'bias'", lambda: jaxra.tune(ACBPC(), params=["bias"])),
        ("objective", lambda: jaxra.tune(ACBPC(), objective="speed")),
        ("bounds of bias", lambda: jaxra.tune(SUCRe(), bounds={"bias": (-50, -10)})),
        ("channel=los", lambda: jaxra.make_surrogate(SUCRe(), Scenario(channel="los"))),
        ("paper", lambda: jaxra.reproduce("unused", paper="other")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_call(message, call):
    with pytest.raises(jaxra.InputError, match=message):
        call()


def test_counts_may_be_written_as_floats():
    assert Scenario(num_ues=1e4) == Scenario(num_ues="1e4") == Scenario(num_ues=10_000)


def test_line_of_sight_brings_its_own_defaults_but_keeps_the_users():
    scenario = Scenario(shadowing_db=8).replace(channel="los")
    assert (scenario.path_loss_exponent, scenario.edge_snr_db, scenario.shadowing_db) == (2.6, 33, 8)


RIVALS = [jaxra.SUCRe(), jaxra.ACBPC()]


@pytest.mark.parametrize("junk", [5, [5]], ids=str)
@pytest.mark.parametrize(
    ("function", "first", "arguments"),
    [
        ("compare", RIVALS, ["models", "objective", "params", "pin"]),
        ("tune", RIVALS[0], ["params", "bounds"]),
        ("settle", RIVALS[0], ["params"]),
        ("front", RIVALS[0], ["params", "max_failures", "out"]),
        ("capacity", RIVALS, ["params", "over"]),
        ("sensitivity", RIVALS[0], ["params", "metric"]),
        ("sweep", RIVALS, ["over", "out"]),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_an_argument_of_another_type_is_refused_by_name(function, first, arguments, junk):
    for argument in arguments:
        with pytest.raises(jaxra.InputError, match=argument):
            getattr(jaxra, function)(first, **{argument: junk})


@pytest.mark.parametrize(
    "name", [name for name in jaxra.__all__ if name.startswith("plot") and name != "plot_curve"]
)
def test_a_plot_of_something_else_says_what_it_takes(name):
    with pytest.raises(jaxra.InputError):
        getattr(jaxra, name)(jaxra.SUCRe())
