"""The dashboard: its data here, and its scripts in `page/`."""
