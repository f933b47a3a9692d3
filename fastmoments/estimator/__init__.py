"""The estimator: its algebra, and how it is applied to nested sums. See docs/method.md."""
