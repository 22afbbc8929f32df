"""The search for the best arrival process of an order."""
