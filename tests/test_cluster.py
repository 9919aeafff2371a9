import contextlib
import functools
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import kbinn_tf as kb
from kbinn_tf.batch import cluster
from kbinn_tf.batch.fingerprint import fingerprint


@pytest.fixture(autouse=True)
def _jobs_travel_by_value():
    cloudpickle = pytest.importorskip("cloudpickle")
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    yield
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


def draw(seed, scale=1.0):
    if seed < 0:
        raise kb.InputError("negative seed")
    return {"values": scale * np.random.default_rng(seed).normal(size=2)}


def values(outcomes):
    return [outcome.value for outcome in outcomes.values()]


def reused(outcomes):
    return [outcome.reused for outcome in outcomes.values()]


def test_a_bad_job_loses_no_other_and_only_it_runs_again(tmp_path):
    jobs = {"a": 1, "bad": -1, "c": 2, "worse": "x"}
    first, second = (kb.run_many(draw, jobs, tmp_path) for _ in range(2))
    assert first["c"].value == {"values": list(np.random.default_rng(2).normal(size=2))}
    assert first["bad"].error == "negative seed"
    assert first["worse"].error.startswith("TypeError")
    assert values(first) == values(second)
    assert reused(second) == [True, False, True, False]


def test_an_interrupted_run_keeps_what_it_finished(tmp_path):
    def interrupt(text):
        if text.startswith("2 of"):
            raise KeyboardInterrupt

    jobs = {str(seed): seed for seed in range(3)}
    with pytest.raises(KeyboardInterrupt):
        kb.run_many(draw, jobs, tmp_path, progress=interrupt)
    assert reused(kb.run_many(draw, jobs, tmp_path)) == [True, True, False]


def test_nothing_is_reused_for_other_arguments_settings_or_file_content(tmp_path):
    kb.run_many(functools.partial(draw, scale=1), {"a": 1}, tmp_path)
    assert reused(kb.run_many(functools.partial(draw, scale=1), {"a": 2}, tmp_path)) == [False]
    assert reused(kb.run_many(functools.partial(draw, scale=2), {"a": 1}, tmp_path)) == [False]
    for text in ("one", "two"):
        (tmp_path / "data").write_text(text)
        assert values(kb.run_many(Path.read_text, {"a": tmp_path / "data"}, tmp_path)) == [text]


def test_a_damaged_entry_is_made_again(tmp_path):
    first = kb.run_many(draw, {"a": 1}, tmp_path)
    next(tmp_path.iterdir()).write_text("{")
    assert kb.run_many(draw, {"a": 1}, tmp_path) == first


def test_a_function_counts_with_its_code_and_the_globals_that_it_reads():
    def function(source, table):
        return eval(source, {"table": np.array(table)})

    same = fingerprint(function("lambda x: x * table", [1, 2]))
    assert same == fingerprint(function("lambda x: x * table", [1, 2]))
    assert same != fingerprint(function("lambda x: x * table", [1, 3]))
    assert same != fingerprint(function("lambda x: x + table", [1, 2]))


def test_without_workers_dask_is_not_needed(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert values(kb.run_many(abs, {"a": -1}, tmp_path)) == [1]
    with pytest.raises(kb.InputError, match=r"dask\[distributed\]"):
        kb.run_many(abs, {"b": -1}, tmp_path, workers=1)


def test_a_job_that_always_kills_its_worker_loses_no_other(tmp_path):
    pytest.importorskip("distributed")
    import dask

    def deadly(seed):
        return os._exit(1) if seed == 1 else draw(seed)

    jobs = {str(seed): seed for seed in range(5)}
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        outcomes = kb.run_many(deadly, jobs, tmp_path, workers=2)
    assert "worker died" in outcomes.pop("1").error
    assert values(outcomes) == values(kb.run_many(draw, {name: jobs[name] for name in outcomes}, tmp_path))


@contextlib.contextmanager
def process(*arguments):
    started = subprocess.Popen([sys.executable, "-m", *arguments, "--host=127.0.0.1", "--no-dashboard"])
    try:
        yield started
    finally:
        started.kill()
        started.wait()


def test_a_real_scheduler_with_two_workers_of_which_one_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    common = [f"--scheduler-file={tmp_path / 'scheduler.json'}", "--dashboard-address=127.0.0.1:0"]
    worker = ["distributed.cli.dask_worker", *common, "--nthreads=1", "--no-nanny"]

    def job(seed):
        if seed == 3:
            with contextlib.suppress(FileExistsError):
                os.mkdir(os.path.join(folder, "killed"))
                os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.05)
        return [draw(seed), os.getpid()]

    folder, jobs = str(tmp_path), {str(seed): seed for seed in range(8)}
    with process("distributed.cli.dask_scheduler", *common, "--port=0"), process(*worker) as a, process(*worker) as b:
        with distributed.Client(scheduler_file=str(tmp_path / "scheduler.json"), timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        outcomes = kb.run_many(job, jobs, tmp_path, scheduler=address)
        assert [a.poll(), b.poll()].count(None) == 1
    assert [value for value, _ in values(outcomes)] == values(kb.run_many(draw, jobs, tmp_path))
    assert {pid for _, pid in values(outcomes)} == {a.pid, b.pid}
    assert all(reused(kb.run_many(job, jobs, tmp_path)))


def test_a_scheduler_that_does_not_answer(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(kb.InputError, match="No Dask scheduler"):
            kb.run_many(abs, {"a": 1}, tmp_path, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
