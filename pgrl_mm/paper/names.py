"""The names that the command line needs before anything heavy is imported."""

TABLES = ("attacks", "main", "baselines", "ablations", "architectures")
BUDGETS = ("cpu", "paper")
