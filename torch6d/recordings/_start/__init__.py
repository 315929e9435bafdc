"""The first poses to start from, where the user gives none."""
