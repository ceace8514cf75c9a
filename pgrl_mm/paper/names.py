"""The names that the command line needs before anything heavy is imported."""

TABLES = ("attacks", "main", "trained", "baselines", "ablations", "architectures")
BUDGETS = ("cpu", "paper")
