"""The conventional link, which sends a layer's output as bits."""
