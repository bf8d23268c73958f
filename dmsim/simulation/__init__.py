"""Integration, injection, mode fitting, validation and multisine measurement."""
