"""What a problem and its solution are. Nothing here takes a step."""
