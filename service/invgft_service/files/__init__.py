"""Reading and writing vectors and matrices, for the command line, the routes and the jobs."""
