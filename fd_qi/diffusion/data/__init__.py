"""The user's data on one mesh: reading them, and integrating them by adaptive quadrature."""
