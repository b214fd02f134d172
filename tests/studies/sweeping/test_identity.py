"""A stored point belongs to the protocol that is given."""

import json
import math
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import xarray as xr
from support import SIGMAS

import jaxra
from jaxra.studies import fingerprints
from jaxra.studies.fingerprints import portable_rules

ONE_ATTEMPT = jaxra.Scenario(max_attempts=1)
SHORT = {"num_trials": 32, "num_blocks": 64}
CONSTANTS = {"rule": 0.2, "table": 1.0, "rare": 1e12}


def assert_coins(study, chances):
    expected = [1 - chance * math.exp(-1.5 * chance) for chance in chances]
    gaps = study.failure_probability.values.ravel() - expected
    assert all(abs(gaps) < SIGMAS * study.failure_probability_stderr.values.ravel())


def make(chance, in_table=False):
    class Coin(jaxra.Protocol):
        def prepare(self, scenario, cell):
            return chance if in_table else 1.0

        def repeat(self, ue, heard):
            return ue.tables * (1.0 if in_table else chance)

    return Coin()


@pytest.mark.parametrize("in_table", [False, True])
@pytest.mark.slow
def test_classes_that_differ_in_a_closure_get_their_own_numbers(in_table):
    study = jaxra.sweep({"a": make(0.1, in_table), "b": make(0.5, in_table)}, ONE_ATTEMPT, **SHORT)
    assert_coins(study, [0.1, 0.5])


class Reader(jaxra.Protocol):
    def prepare(self, scenario, cell):
        return CONSTANTS["table"]

    def repeat(self, ue, heard):
        return CONSTANTS["rule"] * ue.tables * (ue.gain < CONSTANTS["rare"])


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    assert_coins(jaxra.sweep(Reader(), ONE_ATTEMPT, out=folder, **SHORT), [0.2])
    return folder


@pytest.mark.parametrize("name", CONSTANTS)
def test_an_edited_constant_is_refused(stored, name, monkeypatch):
    monkeypatch.setitem(CONSTANTS, name, CONSTANTS[name] * 0.99)
    with pytest.raises(jaxra.InputError, match="other code for the protocol Reader"):
        jaxra.sweep(Reader(), ONE_ATTEMPT, out=stored, **SHORT)


def test_other_text_for_the_same_rules_resumes(stored, monkeypatch):
    def reworded(self, ue, heard):
        chance = 0.2 * ue.tables  # with a comment
        return chance * (ue.gain < 1e12)

    monkeypatch.setattr(Reader, "repeat", reworded)
    xr.testing.assert_identical(jaxra.sweep(Reader(), ONE_ATTEMPT, out=stored, **SHORT), jaxra.load(stored))
    assert len(list((stored / "points").iterdir())) == 1


def test_after_an_upgrade_the_checksums_decide(stored, tmp_path, monkeypatch):
    folder = shutil.copytree(stored, tmp_path / "study")
    manifest = json.loads((folder / "study.json").read_text())
    for fingerprint in manifest["rules"].values():
        fingerprint |= {"tracer": "older", "digest": "other"}
    (folder / "study.json").write_text(json.dumps(manifest))
    with monkeypatch.context() as patch, pytest.raises(jaxra.InputError, match="other code"):
        patch.setitem(CONSTANTS, "rule", 0.201)
        jaxra.sweep(Reader(), ONE_ATTEMPT, out=folder, **SHORT)
    xr.testing.assert_identical(jaxra.sweep(Reader(), ONE_ATTEMPT, out=folder, **SHORT), jaxra.load(stored))


def test_a_field_named_like_the_scenarios_is_swept():
    class Twin(jaxra.Protocol):
        correlation: float = 0.9

        def repeat(self, ue, heard):
            return self.correlation

    with pytest.warns(jaxra.JaxraWarning, match="correlation"):
        assert_coins(jaxra.sweep(Twin(), ONE_ATTEMPT, correlation=[0.1, 0.5], **SHORT), [0.1, 0.5])


def test_names_beyond_ascii_are_exported(tmp_path):
    class Greek(jaxra.Protocol):
        δ: float = 0.9

        def repeat(self, ue, heard):
            return self.δ

        def report(self, state):
            return {"ρ / dB": self.δ}

    study = jaxra.sweep(Greek(), ONE_ATTEMPT, δ=[0.1, 0.5], out=tmp_path, **SHORT)
    xr.testing.assert_identical(jaxra.load(tmp_path / "results.nc"), study)
    assert scipy.io.loadmat(tmp_path / "results.mat")["delta"].ravel().tolist() == [0.1, 0.5]


@pytest.mark.quick  # so that it also meets the newest JAX
@pytest.mark.parametrize("in_table", [True, False], ids=["prepare", "closure"])
def test_one_edited_entry_of_a_long_table_is_noticed_by_studies_tunings_and_comparisons(in_table):
    chances = np.full(500_000, 0.2)

    class Listed(jaxra.Protocol):
        def prepare(self, scenario, cell):
            return chances if in_table else None

        def repeat(self, ue, heard):
            return jnp.asarray(ue.tables if in_table else chances)[300_000 + ue.attempt]

    def known_by():
        return fingerprints.fingerprint(Listed(), ONE_ATTEMPT), portable_rules(Listed(), ONE_ATTEMPT)

    before, again = known_by(), known_by()
    chances[300_077] = 0.2001
    after = known_by()
    assert fingerprints.same_rules(before[0], again[0]) and before[1] == again[1]
    assert not fingerprints.same_rules(before[0], after[0]) and before[1] != after[1]
