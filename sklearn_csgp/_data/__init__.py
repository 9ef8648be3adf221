"""The user's table: its schema, its observations, and the checks of both."""
