"""The engine on a clock."""
