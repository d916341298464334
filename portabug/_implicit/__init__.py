"""Solving Y − γ Σ A Y Bᵀ = R in low-rank form."""
