"""The boundary values g: reading them, checking their continuity, and lifting them into H¹."""
