"""The defences that the PGRL paper compares with."""
