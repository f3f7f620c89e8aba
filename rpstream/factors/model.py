"""The factors H ≈ QB of a bank, in a form that no whitening filter or stride is built into."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import GENERIC_FIELDS, Bank
from rpstream.factors.nodes import Tracks
from rpstream.messages import Template
from rpstream.noise.psd import Psd
from rpstream.times import NS_PER_SECOND

DEFAULT_F_LOW = 20.0
DEFAULT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Recipe:
    """How a bank is factorized. `rank`, the Letter's ℓ for each group, replaces `tolerance` if given.

    With `early_warning`, a template is searched for as soon as it reaches `f_high`, ahead of its merger.
    """

    f_high: float = 960.0
    tolerance: float = DEFAULT_TOLERANCE
    rank: int | None = None
    whole_bank: bool = False
    seed: int = 0
    early_warning: bool = False


@dataclass(frozen=True)
class Group:
    """Templates with similar tracks, which share rows of B.

    Template i is `sigmas[i] * coefficients[i] @ surrogates`, interpolated between the nodes and
    multiplied by the carrier of `tracks`. The complex rank r is half the Letter's ℓ.
    """

    template_ids: NDArray[np.int32]  # (template,) rows of the bank
    sigmas: NDArray[np.float32]  # (template,) SNR at 1 Mpc under the PSD that was factorized for
    durations: NDArray[np.float32]  # (template,) seconds
    coefficients: NDArray[np.complex64]  # (template, r) Q
    surrogates: NDArray[np.complex64]  # (r, node) B, not whitened
    nodes: NDArray[np.float64]  # (node,) Hz
    power: NDArray[np.float32]  # (node,) |H|², summed over templates and not whitened
    residual: NDArray[np.float32]  # (node,) |H - QB|², likewise
    tracks: Tracks
    loss_bound: float  # ‖H - QB‖² / ‖H‖², the Letter's Eq. 3
    worst_loss: float  # the same for the worst template alone

    @property
    def rank(self) -> int:
        return len(self.surrogates)

    def lead(self, recipe: Recipe) -> float:
        """Seconds before their merger at which its templates are found."""
        return self.tracks.lead(self.nodes[-1]) if recipe.early_warning else 0.0

    def loss_bound_for(self, weights: NDArray[np.float64]) -> float:
        """The loss bound if the nodes are weighted for another PSD."""
        return float(self.residual @ weights / (self.power @ weights))


def with_renewed(groups: list[Group], renewed: list[Group]) -> list[Group]:
    """Those that are `renewed` take the place of the groups that have the same templates."""
    by_first = {int(group.template_ids[0]): group for group in renewed}
    return [by_first.get(int(group.template_ids[0]), group) for group in groups]


@dataclass(frozen=True)
class Factors:
    bank: Bank  # resolved
    psd: Psd
    recipe: Recipe
    groups: list[Group]

    @cached_property
    def f_low(self) -> float:
        return float(self.bank.f_lower.min())

    def with_groups(self, renewed: list[Group]) -> "Factors":
        return replace(self, groups=with_renewed(self.groups, renewed)) if renewed else self

    def lead_ns(self, row: int) -> int:
        return round(float(self.leads[row]) * NS_PER_SECOND)

    def template(self, row: int) -> Template:
        """As messages describe it."""
        bank = self.bank
        generic: Any = {name: float(column[row]) for name, column in self.generic_fields.items()}
        return {
            **generic,
            "template_id": row,
            "mass1": float(bank.mass1[row]),
            "mass2": float(bank.mass2[row]),
            "spin1z": float(bank.spin1z[row]),
            "spin2z": float(bank.spin2z[row]),
            "f_lower": float(bank.f_lower[row]),
            "approximant": str(bank.approximant[row]),
            "lead": float(self.leads[row]),
        }

    @cached_property
    def generic_fields(self) -> dict[str, NDArray[np.float64]]:
        """There are none for a bank without precession or higher modes."""
        is_generic = self.bank.is_generic.any()
        return {name: self.bank.column(column) for name, column in GENERIC_FIELDS.items() if is_generic}

    @cached_property
    def fingerprint(self) -> str:
        """The same for all factors whose template ids mean the same templates."""
        bank = self.bank
        columns = bank.mass1, bank.mass2, bank.spin1z, bank.spin2z, bank.f_lower, [self.recipe.f_high]
        weights = np.empty(0) if bank.prior_weight is None else bank.prior_weight
        digest = hashlib.sha256()
        for column in *columns, weights, *bank.extras.values():
            digest.update(np.ascontiguousarray(column, float).data)
        return digest.hexdigest()

    def place_of(self, row: int) -> tuple[Group, int]:
        """A template's group, and its position there."""
        group = self.groups[self.group_numbers[row]]
        return group, int(np.flatnonzero(group.template_ids == row)[0])

    @cached_property
    def group_numbers(self) -> NDArray[np.int32]:
        """Of each template, in the bank's order."""
        numbers = np.empty(len(self.bank), np.int32)
        for number, group in enumerate(self.groups):
            numbers[group.template_ids] = number
        return numbers

    @cached_property
    def sigmas(self) -> NDArray[np.float32]:
        """Of each template, in the bank's order: its SNR at 1 Mpc under the PSD that was factorized for."""
        sigmas = np.empty(len(self.bank), np.float32)
        for group in self.groups:
            sigmas[group.template_ids] = group.sigmas
        return sigmas

    @cached_property
    def leads(self) -> NDArray[np.float64]:
        """Of each template, in the bank's order."""
        leads = np.empty(len(self.bank))
        for group in self.groups:
            leads[group.template_ids] = group.lead(self.recipe)
        return leads

    @cached_property
    def durations(self) -> NDArray[np.float32]:
        """Of each template, in the bank's order."""
        durations = np.empty(len(self.bank), np.float32)
        for group in self.groups:
            durations[group.template_ids] = group.durations
        return durations
