import io
import sys

from gpuicwf.cli.messages import SparseLines, progress_display


def lines_for(seconds, capsys):
    show = SparseLines(clock=iter(range(seconds + 1)).__next__)
    for _ in range(seconds):
        show("basis: slices", 0.25)
    return capsys.readouterr().err.splitlines()


def test_a_log_gets_nothing_for_short_work_and_little_for_long(capsys):
    assert lines_for(10, capsys) == []
    assert lines_for(40, capsys) == ["15 s: basis: slices 25%", "30 s: basis: slices 25%"]
    assert 20 < len(lines_for(86400, capsys)) < 100


def test_a_terminal_shows_the_stage_as_plain_text(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    with progress_display() as show:
        show("sampling", None)
        show("[/x] slices", 0.5)
    assert "[/x] slices" in terminal.getvalue()
    assert "50%" in terminal.getvalue()
