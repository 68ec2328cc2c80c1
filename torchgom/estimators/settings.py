"""The arguments of a fit, checked."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from torchgom._messages import InputError, listing
from torchgom.families import Family, family_named

MAX_PROFILES = 200
K_RULES = {"auto": "parallel analysis", "screenot": "ScreeNOT", "cv": "cross-validation of a factor model"}
SEEDS = (-(2**63), 2**64 - 1)


@dataclass(frozen=True)
class Settings:
    """`GoM`'s arguments, but for the device, as plain values. A default is what a file that lacks the field means."""

    n_profiles: int | list[int] | str
    alpha: float | list[float] | str
    method: str
    subspace: str
    standardize: bool
    n_folds: int
    heteropca_steps: int
    eps: float
    seed: int
    family: str = "categorical"
    link: str = "identity"
    distill: bool | str = False
    n_init: int | str = 1
    max_iter: int | None = None

    def __post_init__(self) -> None:
        vars(self)["n_profiles"] = _n_profiles(self.n_profiles)
        if not (isinstance(self.n_init, str) and self.n_init == "auto"):
            self._whole("n_init", 1, 1000, ', or "auto"')
        if self.max_iter is not None:
            self._whole("max_iter", 1, 10**6, ", or None")
        self._whole("n_folds", 2, 100)
        self._whole("heteropca_steps", 0, 10_000)
        self._whole("seed", *SEEDS)
        for name, choices in [
            ("distill", (True, False, "auto")),
            ("subspace", ("heteropca", "svd")),
            ("standardize", (True, False)),
        ]:
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {listing(choices)}; got {getattr(self, name)!r}.")
        if not (isinstance(self.eps, Real) and 0 <= self.eps < 0.5):
            raise InputError(f"eps must be a number from 0 up to 0.5; got {self.eps!r}.")
        vars(self).update(alpha=_alpha(self.alpha), eps=float(self.eps), standardize=bool(self.standardize))

    @staticmethod
    def of(model: object) -> "Settings":
        """From an object that has the arguments as attributes."""
        return Settings(**{field.name: getattr(model, field.name) for field in fields(Settings)})

    def _whole(self, name: str, least: int, most: int, otherwise: str = "") -> None:
        vars(self)[name] = whole(name, getattr(self, name), least, most, otherwise)

    @property
    def response_family(self) -> Family:
        """Under method="auto", the one that reads the data for every candidate."""
        return family_named(self.family, self.link, "bayes" if self.method == "auto" else self.method)

    @property
    def k(self) -> int:
        """`n_profiles`, once it is one number."""
        assert isinstance(self.n_profiles, int)
        return self.n_profiles

    @property
    def steps(self) -> int | None:
        """HeteroPCA's steps, or None for a plain SVD."""
        return self.heteropca_steps if self.subspace == "heteropca" else None


def whole(name: str, value: Any, least: int, most: int, otherwise: str = "") -> int:
    """`value`, which must be a whole number in this range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}{otherwise}; got {value!r}.")
    return int(value)


def _n_profiles(given: Any) -> int | list[int] | str:
    value = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(value, str) and value in K_RULES:
        return value
    otherwise = f", a list of such numbers, or one of {listing(K_RULES)}"
    if isinstance(value, list | tuple | range) and len(value):
        return sorted({whole("n_profiles", k, 2, MAX_PROFILES, otherwise) for k in value})
    return whole("n_profiles", value, 2, MAX_PROFILES, otherwise)


def _alpha(given: Any) -> float | list[float] | str:
    value = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(value, str) and value == "auto":
        return value
    several = isinstance(value, list | tuple | range)
    numbers = [x.item() if hasattr(x, "item") else x for x in value] if several else [value]
    if not numbers or not all(type(x) in (int, float) and 0 <= x < math.inf for x in numbers):
        raise InputError(
            f'alpha must be a finite number that is not negative, a sequence of such numbers, or "auto"; got {given!r}.'
        )
    return list(dict.fromkeys(map(float, numbers))) if several else float(value)
