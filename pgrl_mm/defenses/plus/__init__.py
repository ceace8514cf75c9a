"""The default defence, `pgrl-plus`."""
