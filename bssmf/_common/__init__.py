"""What every layer may use: argument checks, atomic files and the machine's limits."""
