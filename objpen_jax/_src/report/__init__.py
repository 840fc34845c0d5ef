"""What a result tells a person: names, a message, and a table of the constraints that matter."""
