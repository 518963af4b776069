"""The models being served: where they come from, and how they are described."""
