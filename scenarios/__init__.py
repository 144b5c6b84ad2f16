"""Built-in scenario files and study scripts, installed as ``twin.scenarios``."""
