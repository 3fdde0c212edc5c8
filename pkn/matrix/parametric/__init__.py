"""Reduced-basis models of F(s, θ) = Bᵀ(Σ_k θ_k A_k + sM)⁻¹B."""
