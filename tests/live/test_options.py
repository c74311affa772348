import pytest
from click.testing import CliRunner

from proxmesh.cli import replay, run
from proxmesh.errors import InputError
from proxmesh.live.plans import PlanFile


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--http 0", "--http needs --watch"),
        ("--watch --record", "--record needs --out"),
        ("--watch --http 0 --processes 2", "leave out --processes"),
        ("--watch --http here", r"\[HOST:\]PORT"),
        ("--watch --mqtt localhost", "mqtt://"),
        ("--watch --mqtt mqtt://localhost", "needs a topic"),
        ("--watch --mqtt mqtt://localhost/site/#", "without wildcards"),
        ("--watch --mqtt mqtt://user:sesame@localhost/site", "takes no password"),
        ("--watch --mqtt-ca some.pem", "--mqtt-ca needs --mqtt"),
        ("--watch --period 0", "period must be"),
    ],
)
def test_options_that_cannot_work_are_refused(options, words, monkeypatch):
    monkeypatch.setattr(run, "log_to_stderr", lambda: None)
    with pytest.raises(InputError, match=words) as raised:
        CliRunner().invoke(run.command, ["market", *options.split()], catch_exceptions=False)
    assert "sesame" not in str(raised.value)


@pytest.mark.parametrize("key", ["http", "mqtt"])
def test_a_problem_file_cannot_name_an_address(key, tmp_path):
    (tmp_path / "problem.toml").write_text(f'[network]\nagents = 2\n[solver]\n{key} = "127.0.0.1:0"\n')
    with pytest.raises(InputError, match=key):
        CliRunner().invoke(run.command, [str(tmp_path), "--watch"], catch_exceptions=False)


def test_somebody_elses_plan_file_is_not_overwritten(tmp_path):
    (tmp_path / "plan.json").write_text('{"holiday": "June"}')
    with pytest.raises(InputError, match="in the way"):
        PlanFile(tmp_path)


def test_replay_says_what_a_folder_lacks(tmp_path):
    with pytest.raises(InputError, match="no recorded solves"):
        CliRunner().invoke(replay.command, [str(tmp_path)], catch_exceptions=False)
