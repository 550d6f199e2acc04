"""The schema, composing, plug-ins and saved settings. Hydra and OmegaConf start here."""
