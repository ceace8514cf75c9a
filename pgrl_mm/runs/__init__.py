"""The stored run: its files and format versions."""
