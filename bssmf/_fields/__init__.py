"""What each field's data asks for: its `defaults`, and `extras` that its users need of a result."""
