"""The look of every figure, and the exhibits that a family hands to the report."""
