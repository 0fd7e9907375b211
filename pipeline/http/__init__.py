"""What any of our HTTP servers needs: listening, guarding, and reading and answering requests."""
