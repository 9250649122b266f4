"""From a study file to validated, lazily expanded cases."""
