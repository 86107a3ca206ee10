"""What is minimised: the loss, the two constraints, the penalty, and the settings."""
