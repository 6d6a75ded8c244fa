"""Work that outlasts a request. docs/jobs.md describes the routes and the data folder."""
