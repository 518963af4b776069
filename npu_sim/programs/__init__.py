"""Programs: each turns one kind of model's requests into executions."""
