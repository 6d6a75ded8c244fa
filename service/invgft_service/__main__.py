"""`python -m invgft_service` is the `invgft` command."""

from invgft_service.cli import main

if __name__ == "__main__":
    main()
