"""The stages of `clean`, which `pipeline` lists in their order."""
