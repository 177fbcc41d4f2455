"""Gradients of a sparse action, by the adjoint problem, on the host.

For a loss Σ g·u, the adjoint λ runs backward in time by Aᵀ and jumps by g at each stop. Then the
gradient in w[0] is λ(0), that in a forcing term is λ's integral against its monomial, and that in
an entry of A is ∫ λᵢuⱼ. Nothing is conjugated here.
"""
