"""The experiments of the paper: its rates, and its designs at equal budgets."""
