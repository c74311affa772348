"""How accurate each round's proximal step must be."""

from collections.abc import Iterator
from itertools import chain, count, islice, repeat

from proxmesh.method.constants import FIRST_INEXACTNESS, INEXACTNESS_STAGE
from proxmesh.method.settings import Settings
from proxmesh.operators.penalty import EXACT, Accuracy


def schedule(settings: Settings, first: int) -> Iterator[Accuracy]:
    """The accuracy of the step that yields z^(k+1), for each k from `first` on."""
    kind, power = settings.schedule()
    if kind == "absolute":
        return (Accuracy(absolute=(k + 1.0) ** -power) for k in count(first))
    if kind == "relative":
        return (Accuracy(relative=(k + 1.0) ** -power) for k in count(first))
    if kind == "exact" or settings.plain or settings.safe:  # Any step may become a safe plan.
        return repeat(EXACT)
    # (B2) with a summable delta_k.
    stage, done = divmod(first, INEXACTNESS_STAGE)
    stages = (repeat(Accuracy(relative=FIRST_INEXACTNESS / (1 + n) ** 2), INEXACTNESS_STAGE) for n in count(stage))
    return islice(chain.from_iterable(stages), done, None)
