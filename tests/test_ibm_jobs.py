"""The unmodified Runtime client against the stand-in service."""

import errno
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime import QiskitRuntimeService, Sampler
from qiskit_ibm_runtime.accounts import management

import qhl
from qhl.backends import ibm as client
from qhl.circuits.compiler import Pub
from tests import standin
from tests.clock import Clock
from tests.helpers import snapshot

EXPERIMENT = """qubits = 1
[hamiltonian]
"X0" = 1.0
[learn]
constant = ["X0", "Z0"]
[time]
duration = 3.0
steps = 8
[measurement]
gamma = 0.6
[probes]
states = ["X0+", "Y0+", "Z0-"]
[run]
backend = "ibm_kingston"
shots = 400
[device]
shots_per_job = 200
"""


@pytest.fixture
def clock(tmp_path, monkeypatch):
    return Clock(tmp_path / "clock").installed(monkeypatch.setattr)


@pytest.fixture
def ibm(tmp_path, monkeypatch, clock):
    with standin.running() as service:
        service.now = clock.time
        for name, value in standin.environment(service, tmp_path / "home").items():
            monkeypatch.setenv(name, value)
        for name in ("QISKIT_IBM_TOKEN", "QISKIT_IBM_URL", "QISKIT_IBM_INSTANCE"):
            monkeypatch.delenv(name, raising=False)
        saved = tmp_path / "home" / ".qiskit" / "qiskit-ibm.json"
        monkeypatch.setattr(management, "_DEFAULT_ACCOUNT_CONFIG_JSON_FILE", str(saved))
        (tmp_path / "e.toml").write_text(EXPERIMENT)
        monkeypatch.chdir(tmp_path)
        yield service


SUBMIT = ("submit", "e.toml", "--out", "run", "--yes")


def process(*arguments):
    """The command in a process of its own, on the same clock."""
    command = [sys.executable, str(Path(__file__).with_name("clock.py")), "clock", *arguments]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, **pipes, text=True)


def states():
    return [job.state for job in qhl.status("run").jobs]


def detuned(circuit, angle=0.3):
    """A chip that turns the system about Z before each ancilla is read."""
    system = next(i.qubits[0] for i in reversed(circuit.data) if i.name == "measure")
    faulty = circuit.copy_empty_like()
    for instruction in circuit.data:
        if instruction.name == "cz":
            faulty.rz(angle, system)
        faulty.append(instruction)
    return faulty


def test_submit_in_one_process_and_collect_in_another(ibm, tmp_path):
    ibm.tamper = detuned
    submitting = process(*SUBMIT, "--shots", "1200")
    printed = submitting.communicate()[0]
    assert submitting.returncode == 0, printed
    assert "QPU seconds" in printed
    assert (len(ibm.jobs), ibm.throttled) == (6, 0)
    assert list(ibm.batches.values()) == [ibm.batches["batch0"] | {"accepting_jobs": False}]
    for job_id in ibm.jobs:
        program = ibm.program(job_id)
        assert [len(item.circuit_arguments) for item in program.items] == [3, 2, 2, 2]
        assert "measure_2" in program.items[0].circuit.count_ops()
    ibm.finish()
    collecting = process("collect", "run")
    printed += collecting.communicate()[0]
    assert collecting.returncode == 0, printed
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["significant_terms"] == ["Z0"]
    found = summary["differences"][1]
    assert abs(found["learned"] - 0.4) < 3 * found["stderr"] < 0.1
    stored = b"".join(snapshot(tmp_path / "run").values())
    assert standin.TOKEN not in printed + stored.decode(errors="replace")
    assert standin.CRN.encode() in stored
    assert b'"t1"' in (tmp_path / "run" / "jobs" / "job-0001.json").read_bytes()


def test_a_device_that_reads_and_resets_at_once_gets_that_and_the_echo(ibm):
    ibm.instructions, ibm.first_state = ("measure_reset_2",), "Completed"
    result = qhl.run("e.toml", "run", yes=True)
    counts = ibm.program("job0").items[0].circuit.count_ops()
    assert (counts["measure_reset_2"], counts["x"], result.verdict) == (7, 14, "good")


def test_a_kill_between_submitting_and_recording_repeats_nothing(ibm, command):
    submitting = process(*SUBMIT)
    ibm.on_accept = lambda: (submitting.kill(), submitting.wait())
    submitting.communicate()
    ibm.on_accept = None
    assert (len(ibm.jobs), states()) == (1, ["queued", "unsent"])
    assert command(*SUBMIT)[0] == 0
    assert command(*SUBMIT[:-1])[0] == 0  # with nothing to spend, it asks nothing
    assert (len(ibm.jobs), states()) == (2, ["queued", "queued"])


def test_the_duplicate_from_a_503_is_found_and_cancelled(ibm, command):
    ibm.refuse_after_accepting = 1
    status, _, error = command(*SUBMIT)
    assert (status, len(ibm.jobs), ibm.live()) == (0, 3, ["job1", "job2"])
    assert "duplicate" in error


def test_a_duplicate_that_has_run_adds_its_shots(ibm, command):
    ibm.refuse_after_accepting, ibm.first_state = 1, "Completed"
    assert command("run", *SUBMIT[1:])[0] == 0
    assert qhl.read_data("run").total == 3 * 600
    assert command(*SUBMIT)[0] == 0
    assert len(ibm.jobs) == 3


def test_a_request_that_turns_up_late_is_still_caught(ibm, command):
    def vanish():
        ibm.hidden.add("job0")
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        send = client.send
        patch.setattr(client, "send", lambda *arguments: (send(*arguments), vanish()))
        assert command(*SUBMIT)[0] == 1
    assert command(*SUBMIT)[0] == 0
    ibm.hidden.clear()
    command("collect", "run")
    assert ibm.live() == ["job1", "job2"]


def test_a_refused_request_can_be_repeated(ibm, command):
    ibm.refuse_submissions = True
    assert command(*SUBMIT)[0] == 1
    ibm.refuse_submissions = False
    assert command(*SUBMIT)[0] == 0
    assert len(ibm.jobs) == 2


def test_failed_cancelled_and_timed_out_jobs_wait_for_a_retry(ibm, command):
    more = (*SUBMIT, "--shots", 800)
    command(*more)
    assert command("collect", "run")[0] == 1
    ibm.set_state("job0", "Failed", reason="the fridge is warm")
    ibm.set_state("job1", "Cancelled")
    ibm.set_state("job2", "Cancelled", reason="ran too long", reason_code=1305)
    ibm.set_state("job3", "Completed")
    assert states() == ["failed", "cancelled", "failed", "done"]
    status, _, error = command("collect", "run")
    assert status == 0
    assert all(part in error for part in ("1 of 4", "fridge", "maximum execution time"))
    assert command("run", *more[1:])[0] == 1
    assert command(*more, "--retry-job", 3)[0] == 2
    assert len(ibm.jobs) == 4
    command(*more, "--retry-job", 1)
    assert states() == ["failed", "queued", "failed", "collected"]
    command(*more, "--retry")
    ibm.finish()
    assert "not complete" not in command("collect", "run")[2]
    assert (len(ibm.jobs), qhl.read_data("run").total) == (7, 3 * 800)


def test_cancel_keeps_what_has_finished(ibm, command):
    command(*SUBMIT)
    ibm.set_state("job0", "Completed")
    assert [job.state for job in qhl.cancel("run").jobs] == ["done", "cancelled"]
    assert len(qhl.collect("run").records) == 3 * 8


def test_a_cut_off_result_is_downloaded_again(ibm, command):
    ibm.first_state, ibm.cut_off = "Completed", 99
    status, _, error = command("run", *SUBMIT[1:])
    assert (status, "cut off" in error) == (1, True)
    ibm.cut_off = 1
    assert command("collect", "run")[0] == 0
    assert (len(ibm.jobs), states()) == (2, ["collected"] * 2)


def test_an_expired_login_loses_nothing_and_shows_no_token(ibm, command, tmp_path):
    service = QiskitRuntimeService()
    command(*SUBMIT)
    before, ibm.logged_out = snapshot(tmp_path / "run"), True
    for arguments in (("collect", "run"), ("status", "run"), SUBMIT):
        status, out, error = command(*arguments)
        assert (status, "login" in error, standin.TOKEN in out + error) == (1, True, False)
    with pytest.raises(qhl.QhlError, match="login"):
        qhl.collect("run", service=service)
    assert (snapshot(tmp_path / "run"), len(ibm.jobs)) == (before, 2)


def test_a_job_that_the_account_cannot_see_is_not_sent_again_and_blocks_no_other(ibm, command):
    command(*SUBMIT)
    del ibm.jobs["job0"]
    assert ("cannot see" in command(*SUBMIT, "--retry")[2], len(ibm.jobs)) == (True, 1)
    ibm.finish()
    assert any("cannot see" in warning for warning in qhl.collect("run").warnings)


def test_a_duplicate_that_is_listed_late_is_cancelled_while_waiting(ibm, clock):
    ibm.refuse_after_accepting, ibm.hidden = 1, {"job0"}
    qhl.submit("e.toml", "run", yes=True)
    ibm.hidden.clear()
    assert "duplicate" in qhl.status("run").jobs[0].message
    clock.on_sleep = ibm.finish
    qhl.collect("run", wait=True)
    assert ibm.live() == ["job1", "job2"]


def test_a_duplicate_adopted_while_adding_shots_counts_towards_them(ibm, tmp_path):
    ibm.refuse_after_accepting, ibm.hidden = 1, {"job0"}
    qhl.submit("e.toml", "run", yes=True)
    ibm.hidden.clear()
    ibm.finish()
    (tmp_path / "e.toml").write_text(EXPERIMENT.replace("= 200", "= 100"))
    jobs = qhl.submit("e.toml", "run", shots=700, yes=True).jobs
    assert ([job.shots for job in jobs], len(ibm.jobs)) == ([200, 200, 200, 100], 4)


def test_an_interrupted_retry_can_be_repeated_and_a_new_method_is_kept(ibm, command):
    command(*SUBMIT)
    ibm.set_state("job0", "Failed")
    ibm.no_error_text = ibm.refuse_submissions = True
    assert command(*SUBMIT, "--retry-job", 0)[0] == 1
    ibm.refuse_submissions = False
    for _ in range(2):
        assert command(*SUBMIT, "--retry-job", 0, "--method", "smooth")[0] == 0
    command(*SUBMIT, "--method", "trajectory")
    assert (len(ibm.jobs), qhl.read_experiment("run/experiment.toml").method) == (3, "trajectory")


def test_no_saved_account(ibm, command, tmp_path):
    (tmp_path / "home" / ".qiskit" / "qiskit-ibm.json").write_text("{}")
    status, _, error = command(*SUBMIT)
    assert (status, "save_account" in error, (tmp_path / "run").exists()) == (2, True, False)


@pytest.mark.parametrize("writes", range(7))
def test_a_disk_that_fills_at_any_write_loses_and_repeats_nothing(ibm, command, writes):
    allowed, rename = iter(range(writes)), os.replace

    def filling(source, target):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        rename(source, target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", filling)
        status, _, error = command(*SUBMIT)
    assert (status, "No space left" in error) == (1, True)
    assert command(*SUBMIT)[0] == 0
    assert [job.id for job in qhl.status("run").jobs] == list(ibm.jobs) == ["job0", "job1"]


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (("", ""), (), "--yes"),
        (("[device]", "budget = 3\n[device]"), ("--yes",), "run.budget"),
        (("[time]", '[planted]\n"X0" = 0.1\n[time]'), ("--yes",), "simulators only"),
        (("ibm_kingston", "ibm_kingstn"), ("--yes",), "did you mean 'ibm_kingston'"),
        (("= 200", "= 20000000"), ("--yes",), "IBM's limits"),
    ],
)
def test_nothing_is_spent_without_leave(ibm, command, tmp_path, change, flags, message):
    (tmp_path / "e.toml").write_text(EXPERIMENT.replace(*change))
    status, _, error = command("submit", "e.toml", "--out", "run", *flags)
    assert (status, message in error, ibm.jobs, (tmp_path / "run").exists()) == (2, True, {}, False)


def test_added_shots_count_against_the_budget_and_keep_the_layout(ibm, tmp_path):
    made = replace(qhl.read_experiment("e.toml"), budget=9)
    ibm.first_state = "Completed"
    qhl.run(made, "run", yes=True)
    with pytest.raises(qhl.InputError, match="after 6 already"):
        qhl.submit(made, "run", shots=800, yes=True)
    layout = (tmp_path / "run" / "device.json").read_bytes()
    qhl.run(made, "run", shots=500, yes=True)
    assert (len(ibm.jobs), qhl.read_data("run").total) == (3, 1500)
    assert (tmp_path / "run" / "device.json").read_bytes() == layout


def test_drift_between_jobs_is_reported(ibm):
    qhl.submit("e.toml", "run", yes=True)
    ibm.set_state("job0", "Completed")
    qhl.collect("run")
    ibm.tamper = lambda circuit: detuned(circuit, 0.8)
    ibm.finish()
    assert any("drifted" in warning for warning in qhl.collect("run").warnings)


def test_a_users_runtime_sampler_gets_the_same_protection(ibm):
    class Mine(Sampler):
        pass

    sampler = Mine(QiskitRuntimeService().backend("ibm_kingston"))
    sampler.options.environment.job_tags = ["mine"]
    made = replace(qhl.read_experiment("e.toml"), backend="aer")
    with pytest.raises(qhl.InputError, match="no paid job"):
        qhl.run(made, sampler=sampler, yes=True)
    for _ in range(2):
        qhl.submit(made, "run", sampler=sampler, yes=True)
    assert [job["tags"][0] for job in ibm.jobs.values()] == ["mine", "mine"]
    assert (ibm.batches, sampler.options.environment.job_tags) == ({}, ["mine"])
    sampler.options.twirling.enable_gates = True
    with pytest.raises(qhl.InputError, match="twirling"):
        qhl.submit(made, "other", sampler=sampler, yes=True)


def test_a_circuit_that_the_device_cannot_run_is_refused(ibm):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    with pytest.raises(qhl.InputError, match="do not suit"):
        client.check_runnable([Pub(circuit, None)], QiskitRuntimeService().backend("ibm_kingston"))


@pytest.mark.skipif(not os.environ.get("QHL_TEST_DEVICE"), reason="spends real QPU time")
def test_a_few_seconds_on_a_real_device(tmp_path):
    (tmp_path / "e.toml").write_text(EXPERIMENT.replace("= 200", "= 400"))
    made = replace(qhl.read_experiment(tmp_path / "e.toml"), budget=15)
    result = qhl.run(made, tmp_path / "run", backend=os.environ["QHL_TEST_DEVICE"], yes=True)
    assert result.differences[0].learned == pytest.approx(1.0, abs=0.2)
