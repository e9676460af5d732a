"""Load a configuration, or refuse it with the file, the campaign, the key and the fix."""

from evenbid_solver.io.config.loading import load_config, own_keys, validate

__all__ = ["load_config", "own_keys", "validate"]
