"""The public `Run`: simulating one, writing its folder and reading it back."""
