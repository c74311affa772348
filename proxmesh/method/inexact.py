"""How accurate each round's proximal step must be."""

from collections.abc import Iterator
from itertools import chain, count, islice, repeat

from proxmesh.method.settings import Settings
from proxmesh.operators.penalty import EXACT, Accuracy


def schedule(settings: Settings, first: int) -> Iterator[Accuracy]:
    """The accuracy of the step that yields z^(k+1), for each k from `first` on."""
    kind, power = settings.schedule()
    if kind == "absolute":
        return (Accuracy(absolute=(k + 1.0) ** -power) for k in count(first))
    if kind == "relative":
        return (Accuracy(relative=(k + 1.0) ** -power) for k in count(first))
    if kind == "exact" or settings.plain:
        return repeat(EXACT)
    # (B2) with a summable delta_k. Extrapolation reads differences of steps, so errors must stay far below a step.
    stages = (repeat(Accuracy(relative=1e-4 / (1 + thousands) ** 2), 1000) for thousands in count(first // 1000))
    return islice(chain.from_iterable(stages), first % 1000, None)
