"""Hunts for false verdicts: python -m tests.hunt FIRST LAST [FAMILY ...]. Exits with 1 if it finds one."""

import statistics
import sys
from collections import defaultdict

import click

from tests.hunt.draws import NO_VERDICT
from tests.hunt.search import ROUNDS, choices, examine, outline, problem


def row(name, findings):
    counts = [
        len(findings),
        sum(finding.mistake is not None for finding in findings),
        *(sum(finding.status == status for finding in findings) for status in NO_VERDICT),
        round(statistics.median(finding.rounds for finding in findings)),
        round(1000 * statistics.mean(finding.seconds for finding in findings)),
    ]
    return f"| {name} | " + " | ".join(f"{count:,}" for count in counts) + " |"


@click.command(help=__doc__)
@click.argument("first", type=int)
@click.argument("last", type=int)
@click.argument("families", nargs=-1)
@click.option("--max-rounds", default=ROUNDS, show_default=True)
@click.option("--warm", is_flag=True, help="Start each from the last problem of the same shapes, if there is one.")
@click.option("--changed", is_flag=True, help="Give each a change that must not matter, and tally by its kind.")
def main(first, last, families, max_rounds, warm, changed):
    tally, latest = defaultdict(list), {}
    for seed in range(first, last + 1):
        family, kind = choices(seed, changed)
        if families and not {family.__name__, kind} & set(families):
            continue
        shapes = outline(problem(seed, family)[1].agents) if warm else seed
        after, latest[shapes] = latest.get(shapes), (seed, family)
        finding = examine(seed, family, kind, after, max_rounds=max_rounds)
        tally[kind or finding.family].append(finding)
        if finding.mistake or finding.undecided:
            what = f"FALSE: {finding.mistake}" if finding.mistake else f"{finding.status}: {finding.message:.130}"
            start = (f" after {after[0]}" if after else "") + (f" ({kind})" if kind else "")
            click.echo(f"{seed} {finding.family}{start}, round {finding.rounds}, {what}")
    if not tally:
        raise click.UsageError("no seed in that range belongs to those families")
    everything = [finding for findings in tally.values() for finding in findings]
    click.echo("| Kind | Problems | False | Inaccurate | Round limit | Failed | Median rounds | Mean CPU ms |")
    click.echo("|---" * 8 + "|")
    for name, findings in [*tally.items(), ("all", everything)]:
        click.echo(row(name, findings))
    sys.exit(any(finding.mistake for finding in everything))


if __name__ == "__main__":
    main()
