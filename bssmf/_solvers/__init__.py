"""The mathematics. A solver sees blocks of columns and constraints, never how X is stored."""
