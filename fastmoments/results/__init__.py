"""What callers get back: labelled estimates, and notes on them."""
