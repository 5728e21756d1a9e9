import pickle
import subprocess
import sys
import threading

import jax.numpy as jnp
import pytest

import jaxdrsc


@pytest.fixture(scope="module")
def result(small):
    return jaxdrsc.run(small, "robust,learned,exact", progress=lambda text: None)


def test_a_run_is_a_mapping(result):
    assert ("robust" in result, "none" in result, result.get("none")) == (True, False, None)
    assert (list(result), len(result)) == (["robust", "learned", "exact"], 3)
    assert dict(result.items())["exact"] is result["exact"]
    assert {result: 1}[result]


def test_runs_and_an_index_that_is_a_lambda_open_in_another_process(result, small, tmp_path):
    study = small  # the index refers to the study that holds it
    study = study.with_index(lambda u, mw, p: study.network.base_mva * jnp.sum(u / p) / mw.sum())
    (tmp_path / "sent").write_bytes(pickle.dumps((result, study)))
    script = """
import pickle, sys, jaxdrsc
result, study = pickle.load(open(sys.argv[1], "rb"))
assert result["robust"].surrogate is result.surrogate and result["exact"].study is result.study
print(result["learned"].hourly().index_low.min(), result["robust"].audit.proven_index)
print(jaxdrsc.stability_index(study)([1, 0, 1], [30, 20], [0.5, 1, 0.25]))
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "sent"], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    expected = [result["learned"].hourly().index_low.min(), result["robust"].audit.proven_index, 12]
    assert [float(word) for word in done.stdout.split()] == pytest.approx(expected)


def test_an_index_that_cannot_be_pickled_is_named(small):
    lock = threading.Lock()

    def guarded(online, power_mw, p):
        with lock:
            return online.sum()

    with pytest.raises(jaxdrsc.StudyError, match="index guarded uses a value that cannot be"):
        pickle.dumps(small.with_index(guarded))
