"""Banks: the one engine, mapped over the members, which meet through a `Coupling`."""
