"""The budget, the quota, the rate limit and a failing service, against the stand-in."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit_ibm_runtime import Batch, QiskitRuntimeService, Sampler

import qhl
from qhl.backends import ibm as client
from qhl.files.job_files import Charge, load_attempts
from qhl.files.run_directory import open_run
from qhl.workflow import budget, pacing
from tests import standin, test_ibm_jobs
from tests.test_ibm_jobs import EXPERIMENT, SUBMIT, states

ibm, clock = test_ibm_jobs.ibm, test_ibm_jobs.clock
FORMAT_1 = Path(__file__).parent / "fixtures" / "format-1"
PENDING = {"status": "pending", "qpu_charge_time_seconds": 0}
BROKEN = 400, {"errors": [{"message": "out of order"}]}


def submit(seconds=None, **options):
    made = replace(qhl.read_experiment("e.toml"), budget=seconds)
    return qhl.submit(made, "run", yes=True, **options)


def charge(seconds):
    return {"status": "complete", "qpu_charge_time_seconds": seconds}


def caps(ibm):
    return [job["cost"] for job in ibm.jobs.values()]


def committed():
    return budget.committed(open_run(Path("run")))


def answering(method, ending, *answers):
    """These answers in turn to the matching requests, and then the usual ones."""
    left = iter(answers)
    return lambda m, path: next(left, None) if m == method and path.endswith(ending) else None


def test_a_charge_that_comes_after_collection_counts_against_the_budget(ibm):
    ibm.first_state, ibm.usage = "Completed", {"job0": PENDING, "job1": PENDING}
    submit(10)
    qhl.collect("run")
    with pytest.raises(qhl.InputError, match="no final charge"):
        submit(10, shots=500)
    ibm.logged_out = True
    assert (len(qhl.collect("run").records), states()) == (24, ["collected"] * 2)
    ibm.logged_out, ibm.usage = False, {"job0": charge(15), "job1": charge(15)}
    with pytest.raises(qhl.InputError, match=r"after 30 already.* to 33"):
        submit(10, shots=500)
    assert load_attempts(open_run(Path("run")), 0)[0].seconds == 15
    submit(33, shots=500)
    assert caps(ibm)[2:] == [3]


def test_late_charges_of_retried_jobs_and_cancelled_duplicates_count(ibm):
    ibm.refuse_after_accepting, ibm.usage = 1, {"job0": PENDING, "job1": PENDING}
    submit()
    ibm.set_state("job1", "Failed")
    submit(retry=True)
    assert committed() == (0, 4 * 36, 0)
    ibm.usage = {"job0": charge(7), "job1": charge(20)}
    ibm.finish()
    qhl.collect("run")
    assert committed() == (7 + 20 + 3 + 3, 0, 0)


def test_a_charge_that_cannot_be_read_counts_at_the_limit(ibm):
    ibm.first_state, ibm.intercept = "Completed", answering("GET", "/metrics", *[BROKEN] * 99)
    submit()
    with pytest.raises(qhl.InputError, match="after 72 already"):
        submit(20, shots=500)


def test_resource_units_are_recorded_and_never_taken_for_seconds(ibm):
    units = {"status": "complete", "value": 0.05, "unit": "resource_units"}
    ibm.first_state, ibm.usage = "Completed", {"job0": units, "job1": units | charge(3)}
    submit(20)
    first, second = (load_attempts(open_run(Path("run")), index)[0] for index in range(2))
    assert first.charges | second.charges == {"job0": Charge(None, 0.05), "job1": Charge(3, 0.05)}
    assert (2 < first.seconds < 3, committed()) == (True, (3, 10, 1))
    with pytest.raises(qhl.InputError, match="1 job in resource units only"):
        submit(15, shots=500)


@pytest.mark.parametrize(
    ("usage", "finished", "expected"),
    [
        ({}, True, None),
        ({"status": "pending", "value": 0.5}, True, None),
        ({"status": "complete"}, False, None),
        (charge(0), True, None),
        (charge(0), False, Charge(0, None)),
        (charge(0) | {"value": 0.5}, False, Charge(None, 0.5)),
        ({"status": "complete", "value": 0}, False, Charge(0, 0)),
        ({"status": "complete", "value": 2, "unit": "credits"}, True, None),
        *[(charge(odd), False, None) for odd in (None, "3", -1, float("nan"), True)],
    ],
)
def test_only_a_sound_final_figure_is_a_charge(usage, finished, expected):
    assert budget.final_charge(usage, finished) == expected


def test_the_first_releases_jobs_count_at_their_limit_until_asked_about(ibm):
    submit()
    ibm.finish()
    for path in Path("run/jobs").iterdir():
        attempts = json.loads(path.read_text())["attempts"]
        released = json.loads((FORMAT_1 / "jobs" / path.name).read_text())["attempts"]
        assert attempts[0].keys() == released[0].keys()
        path.write_text(json.dumps({"attempts": attempts}))
    assert (committed(), budget.committed(open_run(FORMAT_1))) == ((0, 72, 0), (0, 72, 0))
    submit(9, shots=500)
    assert committed() == (6, 3, 0)


@pytest.mark.parametrize("cost", [[], {"limit": "9"}, {"charges": {"job0": {"seconds": 1}}}])
def test_a_damaged_record_of_costs_is_refused(tmp_path, cost):
    path = shutil.copytree(FORMAT_1, tmp_path / "run") / "jobs" / "job-0000.json"
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document | {"costs": {document["attempts"][0]["tag"]: cost}}))
    with pytest.raises(qhl.InputError, match=r"job-0000\.json: is damaged"):
        qhl.status(tmp_path / "run")


@pytest.mark.parametrize(
    ("seconds", "expected", "thin"), [(6, 3, True), (20, 10, False), (500, 36, False)]
)
def test_the_caps_share_the_budget(ibm, capsys, seconds, expected, thin):
    submit(seconds)
    assert (caps(ibm), "thin margin" in capsys.readouterr().err) == ([expected] * 2, thin)


def test_a_budget_that_would_cut_jobs_short_is_refused(ibm):
    with pytest.raises(qhl.InputError, match="needs 6 so that no job is cut short"):
        submit(5.9)
    assert (ibm.jobs, Path("run").exists()) == ({}, False)


def test_live_jobs_hold_their_caps_until_they_are_charged(ibm):
    submit(20)
    with pytest.raises(qhl.InputError, match="20 of them held"):
        submit(20, shots=600)
    ibm.finish()
    submit(20, shots=600)
    assert caps(ibm) == [10, 10, 14]


def test_a_duplicate_that_ran_shrinks_the_caps_that_follow(ibm):
    ibm.refuse_after_accepting, ibm.first_state = 1, "Completed"
    ibm.usage = {"job0": charge(8), "job1": charge(8)}
    submit(20)
    assert caps(ibm) == [10, 10, 4]


@given(st.lists(st.floats(2, 8000), min_size=1, max_size=9), st.floats(1, 3))
def test_limits_fit_the_budget_and_exceed_the_estimates(estimates, factor):
    run, seconds = open_run(FORMAT_1), 72 + 9 + 1.1 * factor * sum(estimates)
    limits = budget.job_limits(
        replace(run, experiment=replace(run.experiment, budget=seconds)), estimates
    )
    assert 72 + sum(limits) <= seconds
    assert all(1.1 * e <= limit <= 10_800 for e, limit in zip(estimates, limits, strict=True))


@pytest.mark.parametrize(
    ("quota", "status", "message"),
    [
        ({"usage_limit_seconds": 600, "usage_consumed_seconds": 596}, 2, "4 QPU seconds left"),
        ({"usage_limit_seconds": 600, "usage_consumed_seconds": 594}, 0, "only 6 QPU seconds"),
        ({"usage_limit_reached": True}, 2, "used up its quota"),
        ({"usage_limit_ru": 10, "usage_consumed_ru": 10.1}, 2, "used up its quota"),
        ({"usage_limit_ru": 10, "usage_consumed_ru": 9.5}, 0, "0.5 resource units left"),
        ({"usage_allocation_seconds": 60, "usage_consumed_seconds": 59}, 0, "allocation has 1"),
    ],
)
def test_the_quota_is_checked_before_anything_is_sent(ibm, command, quota, status, message):
    ibm.quota = quota
    found, _, error = command(*SUBMIT)
    assert (found, message in error, Path("run").exists()) == (status, True, not status)
    assert len(ibm.jobs) == (0 if status else 2)


def test_queued_jobs_count_against_the_quota(ibm, command):
    ibm.quota = {"usage_limit_seconds": 9}
    assert "quota" not in command(*SUBMIT)[2]
    status, _, error = command(*SUBMIT, "--shots", 800)
    assert (status, "earlier jobs" in error, len(ibm.jobs)) == (2, True, 2)


def test_jobs_are_paced_across_commands(ibm, clock):
    submit(shots=800)
    assert clock.slept < 10
    submit(shots=2200)
    assert (len(ibm.jobs), ibm.throttled) == (11, 0)
    assert ibm.arrivals[-1] - ibm.arrivals[0] < 150


def test_a_429_is_waited_out_for_as_long_as_it_asks(ibm, clock):
    ibm.intercept = answering("POST", "/jobs", None, (*standin.TOO_MANY, ("Retry-After", "200")))
    submit()
    assert (len(ibm.jobs), states(), 200 < clock.slept < 250) == (2, ["queued"] * 2, True)


def test_a_429_for_the_clients_own_repeat_sends_nothing_twice(ibm, clock):
    ibm.refuse_after_accepting, ibm.hidden = 1, {"job0"}
    ibm.intercept = answering("POST", "/jobs", None, standin.TOO_MANY)
    clock.on_sleep = lambda: clock.slept > 40 and ibm.hidden.clear()
    assert [job.id for job in submit().jobs] == list(ibm.jobs) == ["job0", "job1"]


def test_endless_429s_end_in_an_error_and_the_command_can_be_repeated(ibm, command):
    ibm.intercept = answering("POST", "/jobs", *[standin.TOO_MANY] * pacing.MOST_REFUSALS)
    status, _, error = command(*SUBMIT)
    assert (status, "too many requests. Repeat" in error, ibm.jobs) == (1, True, {})
    assert (command(*SUBMIT)[0], len(ibm.jobs)) == (0, 2)


@pytest.mark.parametrize(
    ("method", "ending"), [("GET", "/jobs"), ("GET", "/usage"), ("POST", "/sessions")]
)
def test_a_429_for_another_request_is_waited_out_too(ibm, clock, method, ending):
    ibm.intercept = answering(method, ending, standin.TOO_MANY)
    submit()
    assert (len(ibm.jobs), clock.slept > 60) == (2, True)


@pytest.mark.parametrize(("lifetime", "inside"), [(600, 5), (None, 5), (8 * 3600, 7)])
def test_jobs_that_follow_a_wait_stay_out_of_a_short_batch(ibm, lifetime, inside):
    ibm.batch_lifetime = lifetime
    submit(shots=1400)
    batches = [job.get("session_id") for job in ibm.jobs.values()]
    assert batches == ["batch0"] * inside + [None] * (7 - inside)
    assert ibm.batches["batch0"]["accepting_jobs"] is False


def test_long_jobs_do_not_overfill_a_short_batch(ibm):
    Path("e.toml").write_text(EXPERIMENT.replace("= 200", "= 40000"))
    submit(shots=120_000)
    assert [job.get("session_id") for job in ibm.jobs.values()] == ["batch0", "batch0", None]


def test_a_users_short_batch_is_kept_with_a_warning(ibm, caplog):
    sampler = Sampler(Batch(QiskitRuntimeService().backend("ibm_kingston")))
    submit(shots=1200, sampler=sampler)
    assert {job["session_id"] for job in ibm.jobs.values()} == {"batch0"}
    assert "may end before job 5" in caplog.text


@pytest.mark.parametrize("failure", [BROKEN, (200, "<html>"), (200, "null"), (401, {})])
def test_failed_polls_do_not_end_the_wait(ibm, clock, failure):
    submit()
    start, ibm.intercept = clock.slept, answering("GET", "/jobs", *[failure] * 7)
    clock.on_sleep = lambda: clock.slept > start + 100 and ibm.finish()
    qhl.collect("run", wait=True)
    assert states() == ["collected"] * 2


def test_a_failed_download_does_not_spoil_the_wait(ibm):
    submit()
    ibm.finish()
    ibm.intercept = answering("GET", "/results", BROKEN)
    qhl.collect("run", wait=True)
    assert states() == ["collected"] * 2


@pytest.mark.parametrize(("failure", "least", "most"), [(BROKEN, 1800, 2000), ((401, {}), 60, 200)])
def test_a_lasting_failure_ends_the_wait_and_keeps_the_other_jobs(
    ibm, clock, command, failure, least, most
):
    submit()
    ibm.finish()
    ibm.intercept = answering("GET", "/job0", *[failure] * 999)
    assert "Stopped waiting" in command("collect", "run", "--wait")[2]
    ibm.intercept = None
    assert (states(), least < clock.slept < most) == (["done", "collected"], True)


def test_the_runs_instance_is_asked_and_not_the_active_one(ibm):
    service, other = QiskitRuntimeService(), standin.CRN.replace("1111", "2222")
    assert client.tagged_jobs(service, other, "t", None) == []
    assert service.active_instance() == other
    client.instance_usage(service, standin.CRN)
    assert service.active_instance() == standin.CRN


@pytest.mark.parametrize("miscount", [-45, -25, -1, 0, 1, 1000])
def test_a_listing_ends_and_is_whole_whatever_its_count(ibm, miscount):
    job = {"tags": ["t"], "state": {"status": "Queued"}}
    ibm.jobs = {f"job{number}": job | {"id": f"job{number}"} for number in range(45)}
    ibm.miscount, ibm.intercept = miscount, answering("GET", "/jobs", *[None] * 6, BROKEN)
    service = QiskitRuntimeService()
    found = client.tagged_jobs(service, standin.CRN, "t", None)
    assert [job.id for job in found] == list(ibm.jobs)
    assert client.tagged_jobs(service, standin.CRN, "absent", None) == []
