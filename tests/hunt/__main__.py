"""Hunts for false verdicts: python -m tests.hunt FIRST LAST [FAMILY ...]. Exits with 1 if it finds one."""

import statistics
import sys
from collections import defaultdict

import click

from tests.hunt.search import ROUNDS, examine, family_of, outline, problem


def row(name, findings):
    counts = [
        len(findings),
        sum(finding.mistake is not None for finding in findings),
        *(sum(finding.status == status for finding in findings) for status in ("max_rounds", "failed")),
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
def main(first, last, families, max_rounds, warm):
    tally, latest = defaultdict(list), {}
    for seed in range(first, last + 1):
        if families and family_of(seed).__name__ not in families:
            continue
        shapes = outline(problem(seed)[1].agents) if warm else seed
        after, latest[shapes] = latest.get(shapes), seed
        finding = examine(seed, after, max_rounds=max_rounds)
        tally[finding.family].append(finding)
        if finding.mistake or finding.undecided:
            what = f"FALSE: {finding.mistake}" if finding.mistake else f"{finding.status}: {finding.message:.130}"
            start = "" if after is None else f" after {after}"
            click.echo(f"{seed} {finding.family}{start}, round {finding.rounds}, {what}")
    if not tally:
        raise click.UsageError("no seed in that range belongs to those families")
    everything = [finding for findings in tally.values() for finding in findings]
    click.echo(
        "| Family | Problems | False | Round limit | Failed | Median rounds | Mean CPU ms |\n" + "|---" * 7 + "|"
    )
    for name, findings in [*tally.items(), ("all", everything)]:
        click.echo(row(name, findings))
    sys.exit(any(finding.mistake for finding in everything))


if __name__ == "__main__":
    main()
