"""What to tell a user whose run is held up by stiffness."""

from typing import NamedTuple


class Advice(NamedTuple):
    #: If the step has collapsed.
    collapse: str = (
        "The problem is likely stiff: pass method=ImplicitBUG(), write it as a Semilinear for "
        "ExponentialBUG, or check f for a singularity"
    )
    #: If a stiff method has found that the part it takes explicitly is stiff.
    explicit_part: str = ""
    #: If an iteration within a fixed step has left too large an error.
    unresolved: str = "The enrichment of the bases has not converged, as happens with waves"
    #: If a fixed step is unstable.
    instability: str = "or pass method=ImplicitBUG()"


FOR_EXPONENTIAL = Advice(
    "Either the problem has fast waves or stiff terms beyond A and B, for which ImplicitBUG may "
    "do better, or f has a singularity",
    "g is stiff, and ExponentialBUG takes it explicitly: move all of a fast term, its gain as well "
    "as its loss, into A or B, or pass method=ImplicitBUG() with a plain f",
    instability="or move the stiff terms of g into A or B",
)
FOR_IMPLICIT = Advice(
    "Either the solution has fast waves, which must be followed, the precision is too low for "
    "its stiffness, or f has a singularity",
    "The part of f that ImplicitBUG takes explicitly is stiff: put all of a fast term, its gain as "
    "well as its loss, into Split(stiff, rest), with solve= if it is nonlinear or couples the "
    "members of a system",
    "Roundoff limits the solves at this stiffness: use double precision, or a looser tolerance",
    "or make the stiff terms implicit with Split(stiff, rest)",
)
