"""What the PGRL paper measured, and the recipes with which `reproduce` measures it again."""
