"""Records a run's signs, in files that rotate and keep within their room."""
