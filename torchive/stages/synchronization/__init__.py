"""The stage that puts separate devices on one clock."""
