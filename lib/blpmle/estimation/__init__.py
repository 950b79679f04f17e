"""From a checked specification and a user's options to a `Result`."""
