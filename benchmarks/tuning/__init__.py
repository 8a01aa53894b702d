"""The gains and the cost of tuning weights."""
