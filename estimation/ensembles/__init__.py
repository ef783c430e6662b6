"""Many fits of one problem: multi-start, profiles and the bootstrap."""
