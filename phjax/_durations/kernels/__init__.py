"""Ways to evaluate a distribution. Every loss works through any of them."""
