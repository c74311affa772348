import json
import shutil

import pytest

from tests.live.fleet import HOUSE
from tests.runtime.cluster import until
from tests.support import proxmesh

MODEL = "from weights import WEIGHT\n" + HOUSE.replace("agents):", "agents, data):").replace(
    "(load - wish) ** 2", "WEIGHT * (load - wish - float(open(data).read())) ** 2"
)


def test_a_users_model_is_replayed_from_the_folder_alone(fleet, tmp_path):
    run = fleet(MODEL)
    run.write("weights.py", "WEIGHT = 2\n")
    run.write("problem.toml", f'{run.problem.read_text()}data = "{run.folder}/base.txt"\n')
    run.write("base.txt", "1")
    run.run("--watch", "--http", 0, "--record")
    run.put("run", **{"0/wish": 5, "1/wish": 3})
    first = run.planned("run", **{"0/load": 4})["sequence"]
    run.write("weights.py", "WEIGHT = 10\n")
    run.write("base.txt", "2")
    run.planned("run", lambda plan: plan["prices"]["feeder"] == pytest.approx(60, abs=0.1), **{"0/load": 4})
    until(lambda: run.printed("run").count("solve ") >= run.plan("run")["sequence"])
    run.processes["run"].terminate()
    assert run.exit("run") == 0
    kept = shutil.move(run.out("run"), tmp_path / "kept")
    for name in ("model.py", "weights.py", "base.txt"):
        (run.folder / name).unlink()
    for options, objective in [(("--sequence", first), 2 * 2 * 2**2), ((), 10 * 2 * 3**2)]:
        done = proxmesh("replay", kept, "--json", *options)
        assert json.loads(done.stdout)["objective"] == pytest.approx(objective, rel=1e-5), done.stderr
