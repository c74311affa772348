"""The [solver] settings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

from proxmesh.errors import InputError
from proxmesh.files.wording import suggest

METRICS = ("auto", "diagonal", "none")
ON_LOSS = ("wait", "continue")
NO_AXIS = "none"
ShiftAxis = int | dict[str, int | str]
_MOST_AXES = 64
_PERIODS_OF_A_PLAN = 3
_PLAN_SECONDS = 300.0


@dataclass(frozen=True)
class Settings:
    """Checked on construction. `dataclasses.asdict` gives plain data, and `from_mapping` takes it back."""

    alpha: float | Literal["auto"] = "auto"
    accelerate: bool = True
    inexact: str = "auto"
    tolerance: float = 1e-6
    max_rounds: int = 100_000
    pace: float = 0.0
    stall_timeout: float = 300.0
    metric: str = "auto"
    """How much curvature the agents may sum into a common metric: a matrix, its diagonal, or none."""
    trace: bool = False
    """Log every agent's whole z in every round, not a sample."""
    time_limit: float | None = None
    """The seconds after which a solve ends with what it has."""
    on_loss: str = "wait"
    """What a network does when an agent is missing."""
    loss_timeout: float = 5.0
    """The seconds of silence after which a link or an agent is given up."""
    rounds: int | None = None
    """A solve takes this many, and has no stopping test."""
    shift_axis: ShiftAxis = -1
    """The axis of time, for all shared arrays or by name."""
    safe: bool = False
    """The plans of one solve together meet every coupled inequality, however it ends."""
    period: float | None = None
    """Under `--watch`, the seconds from one solve to the next. Without it, each reading starts a solve."""
    plan_lifetime: float | None = None
    """The seconds for which a plan is valid. See `lifetime`."""
    input_timeout: float | dict[str, float] | None = None
    """The age in seconds at which an input is stale, for all inputs or by name."""
    common_inputs: tuple[str, ...] = ()
    """The inputs that the coordinator takes and hands to every node."""

    @classmethod
    def from_mapping(cls, given: Mapping[str, Any]) -> "Settings":
        known = [field.name for field in fields(cls)]
        for key in given:
            if key not in known:
                raise InputError(f"unknown solver setting {key!r}; {suggest(key, known, 'settings')}")
        return cls(**given)

    def __post_init__(self) -> None:
        for key in ("alpha", "inexact", "metric", "on_loss"):
            if isinstance(word := getattr(self, key), str):
                object.__setattr__(self, key, word.strip().lower())
        if self.alpha != "auto":
            self._number("alpha", '"auto" or a number from 1e-100 to 1e100', 1e-100, 1e100)
        self._number("tolerance", "a number from 0 to 0.1", 0, 0.1)
        self._number("pace", "a number of seconds from 0 to 3600", 0, 3600)
        self._number("stall_timeout", "a positive number of seconds", 1e-3, 1e9)
        self._number("loss_timeout", "a positive number of seconds", 1e-3, 1e9)
        if self.time_limit is not None:
            self._number("time_limit", "a positive number of seconds", 1e-9, math.inf)
        for key in ("period", "plan_lifetime"):
            if getattr(self, key) is not None:
                self._number(key, "a number of seconds from 0.01 to 1e9", 0.01, 1e9)
        object.__setattr__(self, "input_timeout", _timeouts(self.input_timeout))
        names = () if self.common_inputs is None else self.common_inputs
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise InputError(f'common_inputs must be a list of names, such as ["slots"], not {names!r}')
        object.__setattr__(self, "common_inputs", tuple(names))
        self._number("max_rounds", "a whole number from 1 to 1e12", 1, 1e12, whole=True)
        if self.rounds is not None:
            self._number("rounds", "a whole number from 1 to 1e12", 1, 1e12, whole=True)
        object.__setattr__(self, "shift_axis", _axes(self.shift_axis))
        for key in ("accelerate", "trace", "safe"):
            if not isinstance(getattr(self, key), bool):
                raise InputError(f"{key} must be true or false, not {getattr(self, key)!r}")
        for key, words in (("metric", METRICS), ("on_loss", ON_LOSS)):
            if getattr(self, key) not in words:
                raise InputError(f"{key} must be one of {', '.join(words)}, not {getattr(self, key)!r}")
        self.schedule()

    def _number(self, key: str, wanted: str, least: float, most: float, whole: bool = False) -> None:
        given = getattr(self, key)
        number = _as_float(given)
        if not least <= number <= most or (whole and not number.is_integer()):
            raise InputError(f"{key} must be {wanted}, not {given!r}")
        object.__setattr__(self, key, int(number) if whole else number)

    @property
    def plain(self) -> bool:
        """Whether the run is the paper's iteration exactly."""
        return not self.accelerate and self.alpha != "auto"

    @property
    def lifetime(self) -> float:
        """Of a plan, in seconds."""
        return self.plan_lifetime or (_PERIODS_OF_A_PLAN * self.period if self.period else _PLAN_SECONDS)

    def timeout_of(self, name: str) -> float:
        """Of an input, in seconds."""
        given = self.input_timeout
        return (given.get(name) if isinstance(given, dict) else given) or math.inf

    def schedule(self) -> tuple[str, float]:
        """`inexact` as its kind and the power p of 1/(k+1)^p."""
        if self.inexact in ("auto", "exact"):
            return self.inexact, 0.0
        kind, _, power = str(self.inexact).partition(":")
        if kind not in ("absolute", "relative") or not 0 < _as_float(power) <= 20:
            raise InputError(
                f'inexact must be "auto", "exact", "absolute:P" or "relative:P" with a power 0 < P <= 20, '
                f"not {self.inexact!r}"
            )
        return kind, float(power)

    def warnings(self) -> list[str]:
        """What a user should hear before the run starts."""
        found = []
        if 0 < self.schedule()[1] <= 1:
            found.append(
                f"inexact = {self.inexact!r} is not summable, so the run may not converge; use a power above 1"
            )
        if self.period and self.lifetime <= self.period:
            found.append("plan_lifetime is no longer than period, so each plan expires before the next is made")
        return found


class Request(NamedTuple):
    """What a caller asks of one solve. None leaves it to the setting."""

    shift: int = 0
    rounds: int | None = None
    time_limit: float | None = None

    @classmethod
    def checked(cls, shift: object, rounds: Any, time_limit: Any) -> "Request":
        if not isinstance(shift, Integral):
            raise InputError(f"shift must be a whole number of places, not {shift!r}")
        settings = Settings(rounds=rounds, time_limit=time_limit)
        return cls(int(shift), settings.rounds, settings.time_limit)


def _axes(given: object) -> ShiftAxis:
    def axis(value: object, wanted: str) -> int:
        if not (abs(number := _as_float(value)) <= _MOST_AXES and number.is_integer()):
            raise InputError(f"shift_axis must be {wanted}, not {value!r}")
        return int(number)

    if not isinstance(given, Mapping):
        return axis(given, "an axis such as 0 or -1, or a dictionary of them by name")
    return {
        str(name): NO_AXIS if value in (None, NO_AXIS) else axis(value, f'an axis or "{NO_AXIS}" for {name!r}')
        for name, value in given.items()
    }


def _timeouts(given: object) -> float | dict[str, float] | None:
    def seconds(value: object) -> float:
        if not 0 < (number := _as_float(value)) <= 1e9:
            raise InputError(f"input_timeout must be a positive number of seconds, or a table of them, not {value!r}")
        return number

    if isinstance(given, Mapping):
        return {str(name): seconds(value) for name, value in given.items()}
    return None if given is None else seconds(given)


def _as_float(given: object) -> float:
    """NaN for whatever is not a number."""
    if isinstance(given, bool) or not isinstance(given, Real | str):
        return math.nan
    try:
        return float(given)
    except (ValueError, OverflowError):
        return math.nan
