"""The paper's three fits, its two models and their error."""
