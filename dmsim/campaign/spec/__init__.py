"""What the user asks of a campaign: its file, its keys and its cases."""
