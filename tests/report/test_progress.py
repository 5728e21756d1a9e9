from threading import Event

from jaxdrsc.report import terminal


def test_a_long_step_is_repeated_in_a_log(monkeypatch):
    lines, repeated = [], Event()

    def say(text, error):
        lines.append(text)
        if text.startswith("solving ("):
            repeated.set()

    monkeypatch.setattr(terminal, "say", say)
    monkeypatch.setattr(terminal, "_QUIET_S", 0.01)
    with terminal.progress() as report:
        report("solving")
        assert repeated.wait(60)
    assert "solving" in lines
