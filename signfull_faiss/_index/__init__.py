"""The public indexes, and the handle through which they change and search a `State`."""
