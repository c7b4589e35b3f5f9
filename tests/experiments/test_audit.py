import pytest

from llhd.experiments.audit.outcome import Outcome
from llhd.experiments.benchmarks import audit


def test_what_counts_as_wrong_and_as_a_false_alarm():
    good = Outcome(error=1e-3, claimed=1e-3, coverage=0.95, accurate=True, warnings=[])
    for wrong in (good._replace(claimed=1e-4), good._replace(coverage=0.7)):
        assert wrong.wrong_in_silence and not wrong._replace(warnings=["!"]).wrong_in_silence
    assert not good._replace(error=1e-9, claimed=0).wrong
    assert good._replace(warnings=["!"]).false_alarm and not good.false_alarm


def test_the_halves_share_no_seed():
    tuned, held_out = (audit.seeds_of(half, 5, seed=1) for half in audit.HALVES)
    assert {seed % 2 for seed in tuned} == {0} and {seed % 2 for seed in held_out} == {1}


@pytest.mark.slow
@pytest.mark.parametrize("side, kind", audit.KINDS)
def test_a_held_out_case_of_each_kind_is_not_wrong_in_silence(side, kind):
    seeds = audit.seeds_of(audit.HALVES[1], 1, seed=0)
    assert audit.measure(side, kind, seeds, "cpu")["wrong_in_silence"] == 0


@pytest.mark.slow
def test_the_job_prints_both_rates(cli):
    output = cli("run benchmark scale=smoke jobs=[audit] out=b")
    assert "wrong in silence" in output and "false alarms" in output and "held out" in output
