"""The HTTP service, file formats, jobs, client and command line of invgft."""
