"""PGRL as published by Guo, Pintor, Demontis and Biggio."""
