"""The patch constants: the paper's λ_a and ρ_a, and the sharp κ_a and κ⁰_a."""
