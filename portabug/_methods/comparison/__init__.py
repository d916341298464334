"""The field's other integrators, which are here for comparison."""
