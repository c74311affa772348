"""Edits of [network] and [solver] while a network runs."""

from proxmesh.records.solves import read_solves
from tests.live.fleet import MEAN
from tests.runtime.cluster import until


def numbers(run):
    return [row["sequence"] for row in read_solves(run.out("coordinator"))]


def test_a_site_is_added_and_removed_while_the_solves_count_on(fleet):
    run = fleet(MEAN).up()
    run.edit(3)
    until(lambda: "adds agent 2" in run.said("coordinator"))
    run.kill(1)
    run.write("data-1.txt", "20\n")
    run.site(1)
    before = run.planned(0, mean=15)["sequence"]
    until(lambda: before in numbers(run))
    rows = numbers(run)

    run.write("data-2.txt", "60\n")
    run.site(2)
    assert all(run.planned(agent, mean=30)["sequence"] > before for agent in range(3))
    until(lambda: run.check().exit_code == 0 and run.status()["agents"] == 3)
    until(lambda: len(numbers(run)) > len(rows))
    assert numbers(run)[: len(rows)] == rows and numbers(run) == sorted(set(numbers(run)))

    run.edit(2)
    assert run.exit(2) == 2 and "out of range" in run.said(2)
    assert run.planned(0, mean=15)["sequence"] > before + 1


def test_a_coordinator_that_is_restarted_with_other_settings_takes_the_nodes_along(fleet):
    run = fleet(MEAN).up()
    run.kill("coordinator")
    run.coordinator("--watch", "--plan-lifetime", 7)
    assert run.planned(1, lambda plan: plan["valid_until"] - plan["time"] < 8, mean=10)["sequence"] > 1
    run.edit(2, "plan_lifetime = 9")
    until(lambda: "the edit of [solver] plan_lifetime" in run.said(0))
    run.edit(2, "tolerance = 'tight'")
    until(lambda: "the last good problem file stays in force" in run.said("coordinator"))
