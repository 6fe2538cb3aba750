"""The cost that fits a gain or recorded motion best."""
