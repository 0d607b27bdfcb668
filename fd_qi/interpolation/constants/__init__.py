"""The constants that need no function: λ_a, ρ_a and κ_a, and the a priori ones built on them."""
