"""The rule of a matrix's step."""

from __future__ import annotations

from dataclasses import dataclass, replace

from portabug._kinds.matrix.probe import Probe
from portabug._kinds.matrix.structure import HERMITIAN, Structure
from portabug._state.truncation import Truncation


@dataclass(frozen=True, kw_only=True)
class MatrixRule(Truncation):
    probe: Probe
    structure: Structure | None = None

    def for_a_part(self, share: float) -> MatrixRule:
        """Removing negative eigenvalues would spoil the smooth errors that are to cancel."""
        return replace(self.scaled(share), structure=self.structure and HERMITIAN)
