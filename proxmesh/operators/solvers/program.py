"""The one way to solve a step: from the last solution; else by a library, and then from its answer."""

from bisect import bisect
from collections.abc import Callable
from operator import gt

import numpy as np

from proxmesh.errors import LocallyInfeasibleError, LocallyUnboundedError, ProxError
from proxmesh.operators.arrays import largest, norm
from proxmesh.operators.penalty import Accuracy, Array, Penalty
from proxmesh.operators.solvers.active_set import ActiveSet, AffineStep
from proxmesh.operators.solvers.conditions import Conditions, Solution
from proxmesh.operators.solvers.qp import backends
from proxmesh.operators.solvers.qp.correction import Correction, likely_moves, significant
from proxmesh.operators.solvers.qp.libraries import missing_solvers, require_solvers
from proxmesh.operators.solvers.qp.verdicts import is_infeasible, is_unbounded
from proxmesh.operators.solvers.saddle import LEAST_SPARSE, TOLERANCE, Saddle, Step
from proxmesh.operators.solvers.semismooth import Semismooth

PATIENCE = 3
"""The active sets that cost about as much as DAQP's solve. PIQP's takes three times as long, and Clarabel's six."""
MOST_PIVOTS = 60
"""After the libraries have all failed."""
MOST_RETRIES = 3
MOST_FRAMES = 3
MOST_DAQP = 40
"""Variables, or three times as many if all are curved. PIQP is quicker for more."""
FAR = 1e4
"""What is kept from a step with data this many times as large would swamp the present one."""
GROSS = 1e-3
"""The error of a condition, relative to its own terms, at which an answer is refused and not passed on with doubt."""

Backend = Callable[[backends.StandardForm], backends.Answer]


class Program:
    """With `libraries` it needs the `qp` extra. Otherwise it turns to them only if its own pivots lead nowhere."""

    def __init__(self, conditions: Conditions, libraries: bool) -> None:
        if libraries:  # They are needed only now and then, but a missing one must not turn up in the midst of a run.
            require_solvers()
        self._libraries, self._curved = libraries, bool(conditions.cones or conditions.curves)
        self._patience = PATIENCE * (6 if self._curved else 1 if conditions.size < LEAST_SPARSE else 3)
        if not (self._curved or (libraries and conditions.parts.potential)):
            self._patience = 50 + min(10 * conditions.size, 3000)
        self._take(conditions)

    def _take(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self._warm = Semismooth(conditions, self._libraries) if self._curved else ActiveSet(conditions)
        self._saddle: Saddle | None = None
        self._conic: Program | None = None
        self._solved = self._checked = False
        self._datum, self._peaks = self._largest_datum(), [0.0] * 4
        self._before_peak: tuple[list[float], Solution] | None = None

    @property
    def affine_step(self) -> AffineStep | None:
        """The map that the last step lay on, while it is in force."""
        return self._warm.affine_step

    def update(self) -> None:
        """Reads the problem's vectors again. A limit that has moved far away must not take the solution with it."""
        given, size, known = self.conditions, largest(self._warm.last.u), self.affine_step
        stairs, self._peaks[0] = given.stairs, max(self._peaks[0], self._datum, size / FAR**2)
        given.update()
        self._warm.update()
        self._solved = self._checked = False
        self._conic, self._datum = None, self._largest_datum()
        if self._datum > FAR * max(self._peaks[0], size):
            self._warm.start(*np.zeros((2, given.size)))
        elif known and given.stairs is stairs and self._peaks[0] <= FAR * self._datum:
            self._warm.affine_step = known.followed()

    def set_constant(self, linear: Array, coupled: Array) -> None:
        """In place of the linear cost, and of the coupled constraints' offsets."""
        given = self.conditions
        given.constant[: len(linear)], given.constant[given.coupled] = linear, coupled
        self._warm.update()
        self._datum = largest(given.constant)

    def start(self, u: Array) -> None:
        """From an approximate solution of the step that was last asked for."""
        subgradient, size = self.step.force(u), self.conditions.parts.size
        for scale, term in self.conditions.curves:
            subgradient[:size] -= scale * term.gradient(u[:size])
        self._warm.start(u, subgradient)

    def track(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Solution | None:
        """The step, if it can be reached from the last one."""
        if self._saddle is None or penalty is not self._saddle.penalty:
            with np.errstate(all="ignore"):
                self._saddle = Saddle(self.conditions, penalty, self._libraries, self._saddle)
            self._warm.update()
        self.step = step = Step(self._saddle, point, accuracy, previous)
        if (known := self._warm.affine_step) is not None and (found := known.solve(step)) is not None:
            return found
        with np.errstate(all="ignore"):
            self._forget_far_steps()
            return self._refined(self._patience)

    def solve(
        self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array, frames: int = MOST_FRAMES
    ) -> Solution:
        """It starts again, up to `frames` times, if the answer shows that the cones need another `Frame`."""
        asked = point, penalty, accuracy, previous
        found = self.track(*asked)
        if found is not None and self.conditions.frame is None:
            return found
        with np.errstate(all="ignore"):
            try:
                found = found or (self._with_cones(*asked) if self.conditions.curves else self._from_libraries())
            except ProxError:
                if not (frames and self._reframed(self._warm.last.u, failed=True)):
                    self._warm.start(*np.zeros((2, self.conditions.size)))
                    raise
            else:
                if not (frames and self._reframed(found.u, failed=found.doubt > 0)):
                    return found
        return self.solve(*asked, frames - 1)

    def _reframed(self, u: Array, failed: bool) -> bool:
        """A far step leaves the frame as it is, for the rounds after it."""
        conditions = None if self._before_peak else self.conditions.reframed(u, failed)
        if conditions is not None:
            self._take(conditions)
        return conditions is not None

    def _refined(self, patience: int) -> Solution | None:
        found = self._warm.solve(self.step, patience)
        if found is not None:
            self._solved = True
            if (known := self._warm.affine_step) is not None:
                known.least, known.most = (self._peaks[1] / FAR) ** 2, (self._peaks[1] * FAR) ** 2
        return found

    def _largest_datum(self) -> float:
        """Of the constant, and of the bounds that x has come near."""
        given, bounds = self.conditions, self.conditions.bound_sizes
        near = bisect(bounds, FAR * largest(self._warm.last.u[: given.variables]))
        return max(largest(given.constant), bounds[near - 1])

    def _forget_far_steps(self) -> None:
        """Flat directions keep the x of a far step, and dependent rows its multipliers. Both would cost digits.

        So after a probe or a wild reading, it goes back to the solution from before, or else starts cold.
        """
        sizes = [self._datum, norm(self.step.point), *self.step.saddle.extremes]
        if _swamps(self._peaks, sizes):
            peaks, kept = self._before_peak or (self._peaks, self._warm.last)
            if _swamps(peaks, sizes):
                peaks, kept = sizes, Solution(*np.zeros((3, self.conditions.size)))
            self._peaks, self._before_peak = peaks, None
            self._warm.start(kept.u, kept.subgradient)
        elif self._before_peak is None and self._solved and _swamps(sizes, self._peaks):
            self._before_peak = self._peaks, self._warm.last
        self._peaks = list(map(max, self._peaks, sizes))

    def _with_cones(self, point: Array, penalty: Penalty, accuracy: Accuracy, previous: Array) -> Solution:
        """The libraries know no curves, so they get the same problem with cones, whose helpers are dropped again."""
        given = self.conditions
        self._conic = conic = self._conic or Program(given.with_cones(), libraries=True)
        rows = conic.conditions.variables + np.arange(given.coupled.start - given.variables)
        kept = np.r_[: given.variables, rows, conic.conditions.coupled]

        def refined(u: Array) -> Solution | None:
            self.start(u[kept])
            return self._refined(self._patience)

        found = conic.track(point, penalty, accuracy, previous) or conic._from_libraries(refined)
        if len(found.u) == given.size:
            return found
        u, subgradient, residual, iterations, doubt = found
        return refined(u) or Solution(u[kept], subgradient[kept], residual[kept], iterations, doubt)

    def _backends(self) -> list[Backend]:
        given, curved = self.conditions, self.step.saddle.diagonal[: self.conditions.variables].all()
        if not given.parts.potential or missing_solvers():
            return []
        if given.cones is not None:
            return [backends.clarabel] * 4
        small = given.variables <= MOST_DAQP * (3 if curved else 1) and given.size <= 5 * MOST_DAQP
        return [*[backends.daqp] * small, *[backends.piqp] * 2, *[backends.clarabel] * 3]

    def _from_libraries(self, refined: Callable[[Array], Solution | None] = lambda u: None) -> Solution:
        """Each corrects the last one's answer. An answer is offered to `refined` before it is refined here."""
        step, warm, saddle, chain = self.step, self._warm, self.step.saddle, self._backends()
        u, wider, spent, retries = warm.last.u, np.zeros(2), 0, MOST_RETRIES
        best, least, refused, suspect = None, np.inf, False, True
        while chain:
            force = significant(step, u)
            correction = Correction(saddle, u, force, np.maximum(likely_moves(saddle, u, force), wider))
            if not (correction.is_sound and len(correction.form.linear)):
                break
            answer = chain[0](correction.form)
            spent, refused = spent + answer.iterations, answer.status in ("infeasible", "unbounded")
            suspect = answer.status != "solved" and chain[0] is not backends.daqp
            if suspect and not self._solved and self._check_solvable():
                return self._from_libraries(refined)
            if refused and (retries := retries - 1) >= 0:
                wider = correction.widened(dual=answer.status == "infeasible")  # A limit that was left out matters.
                continue
            chain, wider, found = chain[1:], np.zeros(2), correction.read(answer)
            if refused or not np.isfinite(found).all():
                continue
            force, factor = step.force(found), correction.balance(answer)
            warm.start(u := correction.snapped(found, force), force)
            step.saddle = saddle if self._curved or 1 / FAR < factor < FAR else saddle.rebalanced(factor)
            exact, step.saddle = refined(u) or self._refined(PATIENCE * (2 + self._curved)), saddle
            if exact is not None:
                return exact._replace(iterations=exact.iterations + spent)
            near = warm.nearest(step)._replace(iterations=spent)
            if step.suffices(near.u, near.residual):
                return near
            error, before = largest(near.residual * saddle.scale), least
            if error < least:
                best, least = near, error
            gaining = TOLERANCE * largest(near.u / saddle.scale) < error < before / 2
            if self._curved and not gaining and self._is_usable(best or near):
                break  # Clarabel is asked again only for as long as that helps.
        if (suspect or not self._solved) and not missing_solvers() and self._check_solvable():
            return self._from_libraries(refined)
        best = best or warm.nearest(step)
        warm.start(best.u, best.subgradient)
        if not self._curved and (exact := self._refined(MOST_PIVOTS)) is not None:
            return exact
        if refused or not self._is_usable(best):
            raise ProxError(
                "no solver could finish its local problem; look for nearly contradictory constraints, or numbers of "
                "very different sizes"
            )
        return best._replace(doubt=step.hidden_error(best.residual))

    def _check_solvable(self) -> bool:
        """A solver's verdict may be numerical trouble, so it is checked, once. Says whether noise had to be removed."""
        if self._checked:
            return False
        infeasible = is_infeasible(self.conditions.constraints_alone())
        if infeasible and not ((bare := self.conditions.constraints_alone()).denoise() and not is_infeasible(bare)):
            raise LocallyInfeasibleError("its own constraints have no point in common")
        if is_unbounded(self.step.saddle):
            raise LocallyUnboundedError("its cost falls without limit along its private variables")
        self._checked = True
        return infeasible and self.conditions.denoise()

    def _is_usable(self, found: Solution) -> bool:
        """Whether an answer that could not be refined may be passed on, with doubt."""
        scale, split = self.step.saddle.scale, self.conditions.variables
        error, terms = np.abs(found.residual) * scale, self.step.terms(found.u) * scale
        floor = np.where(np.arange(len(terms)) < split, largest(terms[:split]), largest(terms[split:]))
        floor = 1e-6 * floor + 1e-11 * largest(terms) if self._curved else 1e-11 * floor
        return bool((error <= GROSS * terms + floor).all())


def _swamps(sizes: list[float], others: list[float]) -> bool:
    return any(map(gt, sizes, [FAR * other for other in others]))
