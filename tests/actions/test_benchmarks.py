"""The benchmarks of actions run. Nothing here is timed."""

from bench import action_gradients, actions, steps


def test_actions(tmp_path):
    actions.main(["--quick", "--out", str(tmp_path)])
    text = (tmp_path / "actions.md").read_text(encoding="utf-8")
    assert "decay chain" in text
    assert "Runtime" not in text


def test_steps(tmp_path):
    steps.main(["--quick", "--out", str(tmp_path)])
    assert "mass matrix" in (tmp_path / "steps.md").read_text(encoding="utf-8")


def test_gradients(tmp_path):
    action_gradients.main(["--quick", "--out", str(tmp_path)])
    lines = (tmp_path / "action_gradients.md").read_text(encoding="utf-8").splitlines()
    errors = [float(line.split("|")[-2]) for line in lines if "phimat |" in line]
    assert len(errors) == 4
    assert max(errors) < 1e-9
