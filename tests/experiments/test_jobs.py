from functools import partial

from jaxdrsc.experiments import jobs


def test_more_tasks_than_may_wait_all_finish_and_few_are_held_at_once(monkeypatch):
    monkeypatch.setattr(jobs, "_SPARE_TASKS", 2)
    tasks, held = {str(n): partial(dict, square=n * n) for n in range(30)}, []
    with jobs.started_jobs(None, None, 1, None) as started:
        found = started.run(tasks, lambda *_: held.append(len(started._client.futures)))
    assert found == {str(n): {"square": n * n} for n in range(30)}
    assert len(held) == 31 and max(held) < 10
