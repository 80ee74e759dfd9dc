"""What gpvoc adds to the paper. Each folder imports the core, and none imports another."""
