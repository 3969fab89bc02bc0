"""The dashboard's forms: those that create, change and connect programs, and that read files."""
