"""Low-rank matrices, and the lazy expressions that arithmetic on them builds."""
